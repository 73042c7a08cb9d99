#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| plait_node::fuzz::index_page(bytes));
