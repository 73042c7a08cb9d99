#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| plait_nfs::fuzz::calls(bytes));
