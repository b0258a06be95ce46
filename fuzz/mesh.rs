//! ICP, HTCP and cache digests: `cargo fuzz run --sanitizer none mesh`.

#![no_main]

#[allow(dead_code)]
#[path = "../src/mesh/mod.rs"]
mod mesh;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    mesh::properties::check(bytes);
});
