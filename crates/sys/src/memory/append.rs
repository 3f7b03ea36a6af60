//! A vector that only grows, so that its clones can share its memory.

use std::ops::Deref;
use std::sync::Arc;

use super::block::prefer_huge_pages;

/// A clone copies nothing, and keeps seeing the items that there were when it was made.
pub struct AppendVec<T> {
    /// This only owns the memory. Its own length is zero.
    memory: Arc<Vec<T>>,
    start: *mut T,
    len: usize,
    /// This value alone may write from `len` up to here. A clone has no such room, and moves when it grows.
    capacity: usize,
}

// SAFETY: the items before `len` are never written again, and those after it only through one `&mut self`.
unsafe impl<T: Send + Sync> Send for AppendVec<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Send + Sync> Sync for AppendVec<T> {}

impl<T: Copy> AppendVec<T> {
    /// A large vector asks for huge pages.
    pub fn with_capacity(capacity: usize) -> Self {
        let mut memory = Vec::with_capacity(capacity);
        prefer_huge_pages(memory.spare_capacity_mut());
        Self { start: memory.as_mut_ptr(), memory: Arc::new(memory), len: 0, capacity }
    }

    #[inline]
    pub fn push(&mut self, item: T) {
        self.extend_from_slice(&[item]);
    }

    #[inline]
    pub fn extend_from_slice(&mut self, items: &[T]) {
        if self.capacity - self.len < items.len() {
            self.grow(items.len());
        }
        // SAFETY: the items fit before `capacity`. No clone reaches past `len`, so nothing else refers to that room.
        unsafe { self.start.add(self.len).copy_from_nonoverlapping(items.as_ptr(), items.len()) };
        self.len += items.len();
    }

    #[cold]
    fn grow(&mut self, more: usize) {
        let mut larger = Self::with_capacity(self.len.saturating_add(more.max(self.len).max(16)));
        larger.extend_from_slice(self);
        *self = larger;
    }
}

impl<T: Copy> Default for AppendVec<T> {
    fn default() -> Self {
        Self::with_capacity(0)
    }
}

impl<T> Clone for AppendVec<T> {
    fn clone(&self) -> Self {
        Self { memory: Arc::clone(&self.memory), start: self.start, len: self.len, capacity: self.len }
    }
}

impl<T> Deref for AppendVec<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: `memory` keeps the first `len` items alive. They have been written, and never change.
        unsafe { std::slice::from_raw_parts(self.start, self.len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clone_shares_memory_until_it_grows() {
        let mut original = AppendVec::with_capacity(4);
        original.extend_from_slice(&[1, 2]);
        let (kept, mut grown) = (original.clone(), original.clone());
        original.push(3);
        grown.push(4);
        assert_eq!(kept.as_ptr(), original.as_ptr());
        original.extend_from_slice(&[5; 40]);
        assert_eq!((&original[..4], &grown[..]), (&[1, 2, 3, 5][..], &[1, 2, 4][..]));
        drop(original);
        assert_eq!(*kept, [1, 2]);
    }
}
