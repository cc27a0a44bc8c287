//! A call of `ReadTables`, with its options, files and columns.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    lossfold_fuzz::check_call(bytes);
});
