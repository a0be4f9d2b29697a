#![no_main]

use std::sync::LazyLock;

use fuzz::*;
use serde_json::Value;
use tower_idempotency::Payload;

static LAYERS: LazyLock<[Layer; 2]> = LazyLock::new(|| {
    [Payload::canonical_json(), Payload::canonical_json_ignoring(["a", "/b/0/a"])]
        .map(|payload| fingerprinting().payload(payload).build().unwrap())
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [place, text @ ..] = input else { return };
    let read = |text: &[u8]| id(&LAYERS[0], keyed(), text, 64).unwrap();
    let parse = |text: &[u8]| serde_json::from_slice::<Value>(text).ok();
    id(&LAYERS[1], keyed(), text, 64).unwrap();

    // One byte fewer matches only if the value is the same.
    let (own, value) = (read(text), parse(text));
    if let Some((before, [_, after @ ..])) = text.split_at_checked(usize::from(*place)) {
        let shorter = [before, after].concat();
        assert!(read(&shorter) != own || parse(&shorter) == value);
    }
    if let Some(value) = value {
        assert_eq!(read(&[b" ", text, b"\n"].concat()), own);
        assert_eq!(read(format!("{value}").as_bytes()), read(format!("{value:#}").as_bytes()));
    }
});
