//! PostgreSQL's framing and messages. What is read must be written again as it came.
#![cfg_attr(feature = "link", no_main)]

use bytes::BytesMut;
use rowhouse_sql::wire::{self, Frame, Startup};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    _ = (data.first_chunk().copied().map(Startup::length), Startup::read(data));
    let mut input = BytesMut::from(data);
    let whole = Frame::new(0, |out| out.extend(data));
    for frame in std::iter::from_fn(|| Frame::take(&mut input, 1 << 10).ok()?).chain([whole]) {
        let again = [
            frame.parse().map(|parse| parse.frame()),
            frame.bind().map(|bind| bind.frame()),
            frame.object().map(|object| object.frame(b'D')),
        ];
        again.iter().flatten().for_each(|again| assert_eq!(again.body(), frame.body()));
        _ = (frame.text(), frame.execution(), frame.types(), frame.fields(), frame.setting());
        _ = (wire::cells(&frame), wire::error_field(&frame, b'C'));
    }
});

#[cfg(not(feature = "link"))]
fn main() -> Result<(), &'static str> {
    Err("this was built without libFuzzer; run ops/fuzz")
}
