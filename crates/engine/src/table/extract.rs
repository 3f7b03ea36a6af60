//! Takes some rows out of a table, and leaves the others in their segments.

use super::directory::Table;
use super::hash::TABLE_MIXER;

impl Table {
    /// Calls `visit` with the rows whose keys are wanted, no longer hashed, some at a time, and removes them. A row whose
    /// hash is zero is taken out even if it is not wanted.
    pub(crate) fn extract(&mut self, is_wanted: impl Fn(&[u64]) -> bool, mut visit: impl FnMut(&mut [u64])) {
        let (width, mixer) = (self.size.width(), *TABLE_MIXER);
        let mut key = vec![0; self.size.key];
        if let Some(mut segment) = self.zero_hashed.take() {
            segment.words.chunks_exact_mut(width).for_each(|row| mixer.restore(&mut row[..key.len()]));
            self.rows -= segment.words.len() / width;
            visit(&mut segment.words);
        }
        let (mut kept, mut taken) = (Vec::new(), Vec::new());
        for segment in &mut self.segments {
            kept.clear();
            taken.clear();
            for row in segment.words.chunks_exact(width).filter(|row| row[0] != 0) {
                let (hashed, state) = row.split_at(key.len());
                key.copy_from_slice(hashed);
                mixer.restore(&mut key);
                if is_wanted(&key) { taken.extend(key.iter().chain(state)) } else { kept.extend_from_slice(row) }
            }
            if !taken.is_empty() {
                // A freed slot would end the search for the rows that probing has put behind it.
                segment.words.fill(0);
                segment.room += ((kept.len() + taken.len()) / width) as isize;
                kept.chunks_exact(width).for_each(|row| segment.place(row));
                self.rows -= taken.len() / width;
                visit(&mut taken);
            }
        }
    }
}
