//! The `waypost` command.

/// A miss makes many small allocations, which is what mimalloc is quick at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    // Huge pages would round each thread's few objects up to 2 MiB. A cache that grows turns them on.
    let _ = nix::sys::prctl::set_thp_disable(true);
    waypost::main()
}
