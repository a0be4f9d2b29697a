//! Numbers in unsigned LEB128, and fields that start with their length.

use bytes::Buf;

pub(super) fn write(mut value: usize, mut put: impl FnMut(u8)) {
    while value >= 0x80 {
        put(value as u8 | 0x80);
        value >>= 7;
    }
    put(value as u8);
}

pub(super) fn read(input: &mut impl Buf) -> Option<usize> {
    let mut value = 0_u64;
    for shift in (0..63).step_by(7) {
        let byte = input.try_get_u8().ok()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return usize::try_from(value).ok();
        }
    }
    None
}

/// Writes the length, and then the bytes.
pub(super) fn write_field(out: &mut Vec<u8>, field: &[u8]) {
    write(field.len(), |byte| out.push(byte));
    out.extend_from_slice(field);
}

pub(super) fn read_field(input: &mut &[u8]) -> Option<Vec<u8>> {
    let len = read(input)?;
    input.split_off(..len).map(<[u8]>::to_vec)
}
