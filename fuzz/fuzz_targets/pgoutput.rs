//! The change stream's messages, each after a byte that gives its length.
#![cfg_attr(feature = "link", no_main)]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut rest = data;
    let message =
        || rest.split_off_first().and_then(|length| rest.split_off(..usize::from(*length)));
    rowhouse_origin::decode_pgoutput(std::iter::from_fn(message));
});

#[cfg(not(feature = "link"))]
fn main() -> Result<(), &'static str> {
    Err("this was built without libFuzzer; run ops/fuzz")
}
