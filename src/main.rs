//! The `waypost` command.

/// A miss makes hundreds of small allocations, which cost glibc twice as much.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    waypost::main()
}
