use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};
use http_body::SizeHint;

/// Past this many chunks, small ones are merged: a flood of tiny frames must not cost far more
/// memory than its length, and a tiny slice may pin a whole read buffer.
const MERGE_AFTER: usize = 16;
const SMALL: usize = 4096;

/// A body held in the chunks that it arrived in. A body of one chunk needs no allocation.
#[derive(Clone, Debug, Default)]
pub(crate) struct Chunks {
    first: Bytes,
    more: Option<Box<More>>,
}

#[derive(Clone, Debug, Default)]
struct More {
    queue: VecDeque<Bytes>,
    merged: BytesMut,
    len: usize,
}

impl Chunks {
    pub(crate) fn len(&self) -> usize {
        self.first.len() + self.more.as_ref().map_or(0, |more| more.len)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Exact only if nothing follows: HTTP/1.1 cannot send trailers after a body of known length.
    pub(crate) fn size_hint(&self, nothing_follows: bool) -> SizeHint {
        let mut hint = SizeHint::new();
        hint.set_lower(self.len() as u64);
        if nothing_follows {
            hint.set_upper(self.len() as u64);
        }
        hint
    }

    pub(crate) fn push(&mut self, chunk: Bytes) {
        if self.is_empty() {
            self.first = chunk;
        } else if !chunk.is_empty() {
            self.more.get_or_insert_default().push(chunk);
        }
    }

    pub(crate) fn pop(&mut self) -> Option<Bytes> {
        if self.first.is_empty() {
            self.more.as_mut()?.pop()
        } else {
            Some(std::mem::take(&mut self.first))
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let more = self
            .more
            .iter()
            .flat_map(|more| more.queue.iter().map(Bytes::as_ref).chain([more.merged.as_ref()]));
        [self.first.as_ref()].into_iter().chain(more)
    }

    /// Joins the chunks, and keeps the joined form in their place.
    pub(crate) fn make_contiguous(&mut self) -> &[u8] {
        if self.more.is_some() {
            let mut joined = Vec::with_capacity(self.len());
            while let Some(chunk) = self.pop() {
                joined.extend_from_slice(&chunk);
            }
            *self = Bytes::from(joined).into();
        }
        &self.first
    }
}

impl From<Bytes> for Chunks {
    fn from(first: Bytes) -> Self {
        Self { first, more: None }
    }
}

impl More {
    fn push(&mut self, chunk: Bytes) {
        self.len += chunk.len();
        if chunk.len() < SMALL && (self.queue.len() >= MERGE_AFTER || !self.merged.is_empty()) {
            self.merged.extend_from_slice(&chunk);
            if self.merged.len() >= 16 * SMALL {
                self.close_merged();
            }
        } else {
            self.close_merged();
            self.queue.push_back(chunk);
        }
    }

    fn close_merged(&mut self) {
        if !self.merged.is_empty() {
            self.queue.push_back(Bytes::copy_from_slice(&self.merged));
            self.merged.clear();
        }
    }

    fn pop(&mut self) -> Option<Bytes> {
        if self.queue.is_empty() {
            self.close_merged();
        }
        let chunk = self.queue.pop_front()?;
        self.len -= chunk.len();
        Some(chunk)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn bytes_leave_in_the_order_they_came(
            steps in prop::collection::vec((prop_oneof![0..3_usize, 4090..4100_usize], 0..8_u8), 0..80),
        ) {
            let (mut chunks, mut pushed, mut popped) = (Chunks::default(), Vec::new(), Vec::new());
            for (index, (len, dice)) in steps.into_iter().enumerate() {
                let chunk = vec![index as u8; len];
                pushed.extend_from_slice(&chunk);
                chunks.push(chunk.into());
                if dice == 0 {
                    popped.extend_from_slice(&chunks.pop().unwrap_or_default());
                }
            }
            let left = &pushed[popped.len()..];
            prop_assert_eq!(&popped, &pushed[..popped.len()]);
            prop_assert_eq!(chunks.len(), left.len());
            prop_assert_eq!(chunks.iter().collect::<Vec<_>>().concat(), left);
            prop_assert_eq!(chunks.make_contiguous(), left);
        }
    }

    #[test]
    fn a_flood_of_tiny_chunks_is_merged() {
        let mut chunks = Chunks::default();
        for _ in 0..100_000 {
            chunks.push(Bytes::from_static(b"x"));
        }
        assert!(chunks.iter().count() < 2 * MERGE_AFTER);
    }
}
