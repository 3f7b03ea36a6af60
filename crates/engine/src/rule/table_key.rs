//! The short form that keys have in the tables.
//!
//! Rows are exported, sorted and stored with their full keys, which mean the same on any host and under any map. In a
//! table a prefix takes only its own bits, and a digest stands for a text or an exporter's address.

use super::dictionary::Dictionary;
use super::packing::{BitField, KeyPacking, full_bits, place_fields};
use crate::batch::{Column, IS_V6_WORD, MOST_WORDS, ValueKind, Vector};
use crate::table::{RowSize, digest};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeyCoding {
    Full,
    /// An address that is masked to these lengths, neither above 64: its leading bits, and its version if that varies.
    Prefix {
        v4: u32,
        v6: u32,
    },
    /// A secret hash of so many words. The interval's [`Dictionary`] has the value.
    Digest {
        words: usize,
    },
}

impl KeyCoding {
    /// The bits of each word of the short form.
    fn bits(self, kind: ValueKind) -> Vec<u32> {
        match (self, kind) {
            (Self::Full, _) => full_bits(kind),
            (Self::Prefix { v4, .. }, ValueKind::V4) => vec![v4.max(1)],
            (Self::Prefix { v6, .. }, ValueKind::V6) => vec![v6.max(1)],
            (Self::Prefix { v4, v6 }, _) => vec![v4.max(v6).max(1), 1],
            (Self::Digest { words }, _) => vec![64; words],
        }
    }
}

/// The leading bits of an address of this kind.
#[inline(always)]
fn leading_bits(kind: ValueKind, [v4, v6]: [u32; 2], word: impl Fn(usize) -> u64) -> u64 {
    match kind {
        ValueKind::V4 => word(0) >> (32 - v4),
        ValueKind::V6 => word(0).unbounded_shr(64 - v6),
        _ if word(IS_V6_WORD) == 1 => word(0).unbounded_shr(64 - v6),
        _ => word(1) >> (32 - v4),
    }
}

#[derive(Debug)]
struct ShortKey {
    kind: ValueKind,
    coding: KeyCoding,
    short: Vec<BitField>,
    full: Vec<BitField>,
    /// For a digest, the index of its table in the dictionary.
    table: usize,
}

impl ShortKey {
    /// Reads a digest from a row.
    #[inline(always)]
    fn digest<'a>(&self, row: &'a [u64]) -> &'a [u64] {
        // A digest's words are whole and are placed one after the other, in words that no other key has begun.
        &row[self.short[0].word..][..self.short.len()]
    }
}

#[derive(Debug)]
pub(crate) struct TableKey {
    keys: Vec<ShortKey>,
    pub(crate) words: usize,
    full_words: usize,
    /// The size of an entry in each of the dictionary's tables.
    pub(crate) dictionary: Vec<RowSize>,
}

impl TableKey {
    pub(crate) fn new(packing: &KeyPacking, codings: &[KeyCoding]) -> Self {
        let place = |codings: &[KeyCoding]| {
            place_fields(packing.keys.iter().zip(codings).map(|(&(kind, _), coding)| coding.bits(kind)))
        };
        // Prefixes are cut down only if that makes the key shorter.
        let full_prefix = |&coding| if let KeyCoding::Prefix { .. } = coding { KeyCoding::Full } else { coding };
        let plainer: Vec<_> = codings.iter().map(full_prefix).collect();
        let codings = if place(codings).1 < place(&plainer).1 { codings } else { &plainer };

        let (fields, words) = place(codings);
        let mut dictionary = Vec::new();
        let mut keys = Vec::new();
        for (((kind, full), &coding), short) in packing.keys.iter().cloned().zip(codings).zip(fields) {
            keys.push(ShortKey { kind, coding, short, full, table: dictionary.len() });
            if let KeyCoding::Digest { words } = coding {
                dictionary.push(RowSize { key: words, state: kind.words() });
            }
        }
        Self { keys, words, full_words: packing.words, dictionary }
    }

    pub(crate) fn is_coded_as(&self, other: &Self) -> bool {
        self.keys.iter().map(|key| (key.kind, key.coding)).eq(other.keys.iter().map(|key| (key.kind, key.coding)))
    }

    /// For a key that is a digest of two words, its table in the dictionary and its first word in a row.
    pub(crate) fn place_of_digest(&self, key: usize) -> Option<(usize, usize)> {
        let ShortKey { coding, table, ref short, .. } = self.keys[key];
        (coding == KeyCoding::Digest { words: 2 }).then(|| (table, short[0].word))
    }

    /// Whether the tables hold the keys in their full form.
    pub(crate) fn is_full(&self) -> bool {
        self.keys.iter().all(|key| key.coding == KeyCoding::Full)
    }

    /// Adds one key to the first `len` rows of `words`. For a digest, `column` has that.
    #[inline(always)]
    pub(crate) fn pack(&self, key: usize, column: &Column, len: usize, words: &mut [Vector]) {
        let ShortKey { kind, coding, ref short, .. } = self.keys[key];
        let mut whole = short.iter().zip(&column.vectors);
        if let KeyCoding::Prefix { v4, v6 } = coding {
            let BitField { word, shift, .. } = short[0];
            let words = words[word][..len].iter_mut();
            match &column.vectors[..] {
                [high, low, version] => {
                    for (row, word) in words.enumerate() {
                        let address = [high[row], low[row], version[row]];
                        *word |= leading_bits(ValueKind::Address, [v4, v6], |word| address[word]) << shift;
                    }
                }
                vectors => {
                    words
                        .zip(&vectors[0])
                        .for_each(|(word, &first)| *word |= leading_bits(kind, [v4, v6], |_| first) << shift);
                }
            }
            whole = short[1..].iter().zip(column.vectors.get(IS_V6_WORD..).unwrap_or_default());
        }
        for (bit_field, vector) in whole {
            let words = words[bit_field.word][..len].iter_mut();
            words.zip(vector).for_each(|(word, value)| *word |= value << bit_field.shift);
        }
    }

    /// Sets `out` to `rows`, which have this `width`, with their full keys.
    pub(crate) fn widen(&self, rows: &[u64], width: usize, dictionary: &Dictionary, out: &mut Vec<u64>) {
        let full_width = width - self.words + self.full_words;
        out.clear();
        out.resize(rows.len() / width * full_width, 0);
        for (row, out) in rows.chunks_exact(width).zip(out.chunks_exact_mut(full_width)) {
            out[self.full_words..].iter_mut().zip(&row[self.words..]).for_each(|(out, &word)| *out = word);
        }
        for key in &self.keys {
            let pairs = rows.chunks_exact(width).zip(out.chunks_exact_mut(full_width));
            let write = |out: &mut [u64], value: &[u64]| {
                key.full.iter().zip(value).for_each(|(field, &word)| field.write(out, word));
            };
            match key.coding {
                KeyCoding::Full => pairs.for_each(|(row, out)| {
                    key.full.iter().zip(&key.short).for_each(|(full, short)| full.write(out, short.read(row)));
                }),
                KeyCoding::Prefix { v4, v6 } => pairs.for_each(|(row, out)| {
                    let bits = key.short[0].read(row);
                    let (as_v4, as_v6) = (bits << (32 - v4), bits.unbounded_shl(64 - v6));
                    let is_v6 = key.short.get(1).map_or(0, |version| version.read(row));
                    let address = match key.kind {
                        ValueKind::V4 => [as_v4, 0, 0],
                        ValueKind::V6 => [as_v6, 0, 0],
                        _ => [as_v6 * is_v6, as_v4 * (1 - is_v6), is_v6],
                    };
                    write(out, &address);
                }),
                KeyCoding::Digest { .. } => {
                    // Logged flows come in runs from one exporter.
                    let (mut last_digest, mut value): (&[u64], &[u64]) = (&[], &[]);
                    for (row, out) in pairs {
                        let digest = key.digest(row);
                        if !digest.iter().eq(std::mem::replace(&mut last_digest, digest)) {
                            value = dictionary.value(key.table, digest);
                        }
                        write(out, value);
                    }
                }
            }
        }
    }

    /// The reverse of [`Self::widen`], for rows of this `full_width`. It adds to the dictionary what that lacks.
    pub(crate) fn shorten(&self, rows: &[u64], full_width: usize, dictionary: &mut Dictionary) -> Vec<u64> {
        let width = full_width - self.full_words + self.words;
        let mut short = vec![0; rows.len() / full_width * width];
        for (row, out) in rows.chunks_exact(full_width).zip(short.chunks_exact_mut(width)) {
            out[self.words..].copy_from_slice(&row[self.full_words..]);
        }
        for key in &self.keys {
            let mut entries = Vec::new();
            let value = &mut [0; MOST_WORDS][..key.full.len()];
            for (row, out) in rows.chunks_exact(full_width).zip(short.chunks_exact_mut(width)) {
                value.iter_mut().zip(&key.full).for_each(|(word, field)| *word = field.read(row));
                let coded = match key.coding {
                    KeyCoding::Full => &*value,
                    KeyCoding::Prefix { v4, v6 } => {
                        &[leading_bits(key.kind, [v4, v6], |word| value[word]), value[value.len() - 1]]
                    }
                    KeyCoding::Digest { words } => &digest(value)[..words],
                };
                // The mask keeps a damaged address out of the bits of other keys.
                key.short.iter().zip(coded).for_each(|(field, &word)| field.write(out, word & field.mask));
                if matches!(key.coding, KeyCoding::Digest { .. }) && !dictionary.has(key.table, coded) {
                    entries.extend(coded.iter().chain(&*value));
                }
            }
            dictionary.add(key.table, &entries);
        }
        short
    }

    /// Copies the values of the digests in `rows`, which have this `width`, from one dictionary to another.
    pub(crate) fn copy_values(&self, rows: &[u64], width: usize, from: &Dictionary, to: &mut Dictionary) {
        for key in self.keys.iter().filter(|key| matches!(key.coding, KeyCoding::Digest { .. })) {
            let digests = rows.chunks_exact(width).map(|row| key.digest(row));
            let lacking = digests.filter(|digest| !to.has(key.table, digest));
            let entries: Vec<_> =
                lacking.flat_map(|digest| digest.iter().chain(from.value(key.table, digest))).copied().collect();
            to.add(key.table, &entries);
        }
    }
}
