//! Turns fields of equally long records into columns of numbers, eight fields of eight records at a time.

use std::marker::PhantomData;
use std::ops::Range;
use std::ptr::null_mut;

/// What one column is made of.
#[derive(Clone, Debug)]
pub enum Piece {
    /// One to eight octets of each record, as a big-endian number.
    Octets(Range<usize>),
    Constant(u8),
}

/// A pass makes at most this many columns, from at most this many neighbouring octets.
const COLUMNS: usize = 8;
const REACH: usize = 128;

#[derive(Debug)]
pub struct Unpacker {
    stride: usize,
    passes: Vec<Pass>,
}

#[derive(Debug)]
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
struct Pass {
    columns: usize,
    /// The octets of a record that it reads.
    window: Range<usize>,
    /// For each octet of eight little-endian words: its place in the window, or else its value.
    sources: [u8; 64],
    /// A bit for each of `sources` that is a place.
    picked: u64,
    /// A bit for each octet of the window.
    loaded: [u64; 2],
    kernel: Kernel,
}

/// Takes a pass, the records, their stride, their count and the columns.
type Kernel = unsafe fn(&Pass, *const u8, usize, usize, [*mut u64; COLUMNS]);

impl Unpacker {
    /// `None` if this CPU lacks the instructions, or a piece does not lie within a record of `stride` octets.
    pub fn new(stride: usize, pieces: &[Piece]) -> Option<Self> {
        let fits = |piece: &Piece| piece.octets().is_none_or(|at| (1..=8).contains(&at.len()) && at.end <= stride);
        if !pieces.iter().all(fits) {
            return None;
        }
        let (mut rest, mut passes) = (pieces, Vec::new());
        while !rest.is_empty() {
            let count = (1..=rest.len().min(COLUMNS)).take_while(|&count| span(&rest[..count]).len() <= REACH).count();
            passes.push(Pass::new(rest.split_off(..count)?)?);
        }
        Some(Self { stride, passes })
    }

    /// Begins on the first `count` of some records.
    #[inline(always)]
    pub fn start<'a>(&'a self, records: &'a [u8], count: usize) -> Filling<'a> {
        assert!(count.checked_mul(self.stride).is_some_and(|size| size <= records.len()));
        Filling {
            passes: &self.passes,
            records,
            stride: self.stride,
            count,
            taken: 0,
            _columns: PhantomData,
            outs: [null_mut(); _],
        }
    }
}

/// Takes a column for each piece in turn. All are filled once the last has been given.
pub struct Filling<'a> {
    passes: &'a [Pass],
    records: &'a [u8],
    stride: usize,
    count: usize,
    /// The first `taken` are the columns of the next pass.
    outs: [*mut u64; COLUMNS],
    taken: usize,
    /// Keeps the columns borrowed.
    _columns: PhantomData<&'a mut [u64]>,
}

impl<'a> Filling<'a> {
    #[inline(always)]
    pub fn fill(&mut self, column: &'a mut [u64]) {
        let [pass, later @ ..] = self.passes else { return };
        self.outs[self.taken % COLUMNS] = column[..self.count].as_mut_ptr();
        self.taken += 1;
        if self.taken == pass.columns {
            // SAFETY: `new` found the instructions, and the window within the stride. `start` found `count` strides in
            // the records. The pass's columns hold `count` numbers each, and are still borrowed.
            unsafe { (pass.kernel)(pass, self.records.as_ptr(), self.stride, self.count, self.outs) };
            (self.passes, self.taken) = (later, 0);
        }
    }
}

impl Piece {
    fn octets(&self) -> Option<&Range<usize>> {
        if let Self::Octets(octets) = self { Some(octets) } else { None }
    }
}

fn span(pieces: &[Piece]) -> Range<usize> {
    let all = pieces.iter().filter_map(Piece::octets).cloned();
    all.reduce(|span, more| span.start.min(more.start)..span.end.max(more.end)).unwrap_or(0..0)
}

impl Pass {
    fn new(pieces: &[Piece]) -> Option<Self> {
        let (columns, window) = (pieces.len(), span(pieces));
        let bits = !u128::MAX.unbounded_shl(window.len() as u32);
        let (loaded, kernel) = ([bits as u64, (bits >> 64) as u64], kernel::choose(columns, window.len())?);
        let mut pass = Self { columns, window, sources: [0; 64], picked: 0, loaded, kernel };
        for (word, piece) in pieces.iter().enumerate() {
            match piece {
                Piece::Constant(value) => pass.sources[8 * word] = *value,
                Piece::Octets(octets) => {
                    for (at, place) in (8 * word..).zip(octets.clone().rev()) {
                        pass.sources[at] = (place - pass.window.start) as u8;
                        pass.picked |= 1 << at;
                    }
                }
            }
        }
        Some(pass)
    }
}

#[cfg(target_arch = "x86_64")]
mod kernel {
    use std::arch::x86_64::*;
    use std::array::from_fn;

    use super::{COLUMNS, Kernel, Pass};

    pub(super) fn choose(columns: usize, window: usize) -> Option<Kernel> {
        fn all<const WIDE: bool>() -> [Kernel; COLUMNS] {
            [
                run::<1, WIDE>,
                run::<2, WIDE>,
                run::<3, WIDE>,
                run::<4, WIDE>,
                run::<5, WIDE>,
                run::<6, WIDE>,
                run::<7, WIDE>,
                run::<8, WIDE>,
            ]
        }
        let is_supported = is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vbmi");
        is_supported.then(|| if window > 64 { all::<true>() } else { all::<false>() }[columns - 1])
    }

    /// # Safety
    /// The pass's window is readable in each of `count` records, and the first `N` of `outs` take `count` numbers.
    #[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
    unsafe fn run<const N: usize, const WIDE: bool>(
        pass: &Pass,
        records: *const u8,
        stride: usize,
        count: usize,
        outs: [*mut u64; COLUMNS],
    ) {
        // SAFETY: the array is as long as a vector.
        let sources = unsafe { _mm512_loadu_si512(pass.sources.as_ptr().cast()) };
        let Pass { picked, loaded: [near, far], .. } = *pass;
        let windows = records.wrapping_add(pass.window.start);
        // SAFETY: a masked load reads only the octets that its mask names, which are the window's.
        let load = |mask, start: *const u8| unsafe { _mm512_maskz_loadu_epi8(mask, start.cast()) };
        let row = |start: *const u8| match WIDE {
            true => {
                _mm512_mask2_permutex2var_epi8(load(near, start), sources, picked, load(far, start.wrapping_add(64)))
            }
            false => _mm512_mask_permutexvar_epi8(sources, picked, sources, load(near, start)),
        };
        let store = |first: usize, wanted: u8, rows| {
            for (out, column) in outs.into_iter().zip(transpose(rows)).take(N) {
                // SAFETY: the callers' masks leave out the numbers from `count` on.
                unsafe { _mm512_mask_storeu_epi64(out.add(first).cast(), wanted, column) };
            }
        };
        if let Some(last) = count.checked_sub(8) {
            // The last eight overlap those before them.
            let mut next = 0;
            while next < count {
                let first = next.min(last);
                let start = windows.wrapping_add(first * stride);
                store(first, !0, from_fn(|at| row(start.wrapping_add(at * stride))));
                next += 8;
            }
        } else if count > 0 {
            store(0, !(!0 << count), from_fn(|at| row(windows.wrapping_add(at.min(count - 1) * stride))));
        }
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    fn transpose([a, b, c, d, e, f, g, h]: [__m512i; 8]) -> [__m512i; 8] {
        let words = |x, y| (_mm512_unpacklo_epi64(x, y), _mm512_unpackhi_epi64(x, y));
        let pairs = |x, y| (_mm512_shuffle_i64x2::<0x88>(x, y), _mm512_shuffle_i64x2::<0xdd>(x, y));
        let ((a, b), (c, d), (e, f), (g, h)) = (words(a, b), words(c, d), words(e, f), words(g, h));
        let ((a, c), (b, d), (e, g), (f, h)) = (pairs(a, c), pairs(b, d), pairs(e, g), pairs(f, h));
        let ((a, e), (b, f), (c, g), (d, h)) = (pairs(a, e), pairs(b, f), pairs(c, g), pairs(d, h));
        [a, b, c, d, e, f, g, h]
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod kernel {
    pub(super) fn choose(_: usize, _: usize) -> Option<super::Kernel> {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_layout_gives_what_reading_octet_by_octet_does() {
        let mut state = 1u64;
        let mut below = |bound: usize| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 33) as usize % bound
        };
        for _ in 0..2000 {
            let (stride, count) = (1 + below(300), below(40));
            let records: Vec<_> = (0..stride * count).map(|_| below(256) as u8).collect();
            let pieces: Vec<_> = (0..below(20))
                .map(|_| match (below(9).min(stride), below(stride)) {
                    (0, value) => Piece::Constant(value as u8),
                    (length, start) => Piece::Octets(start.min(stride - length)..stride.min(start + length)),
                })
                .collect();
            let Some(unpacker) = Unpacker::new(stride, &pieces) else {
                return assert!(kernel::choose(1, 1).is_none(), "{pieces:?} were refused");
            };

            let mut columns = vec![vec![7; count + 8]; pieces.len()];
            let mut filling = unpacker.start(&records, count);
            columns.iter_mut().for_each(|column| filling.fill(column));
            for (piece, column) in pieces.iter().zip(columns) {
                let number = |record: &[u8]| match piece {
                    Piece::Constant(value) => u64::from(*value),
                    Piece::Octets(at) => record[at.clone()].iter().fold(0, |all, &octet| all << 8 | u64::from(octet)),
                };
                assert_eq!(column, records.chunks(stride).map(number).chain([7; 8]).collect::<Vec<_>>());
            }
        }
    }

    #[test]
    fn a_piece_past_the_record_or_wider_than_a_word_is_refused() {
        for octets in [9..17, 0..9, 3..3] {
            assert!(Unpacker::new(16, &[Piece::Octets(octets)]).is_none());
        }
    }
}
