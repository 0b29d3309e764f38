//! Prefetch hints for the CPU cache.

const CACHE_LINE_LEN: usize = 64;

/// Prefetches the first `lines` cache lines of a value.
#[inline]
pub(crate) fn prefetch<T>(value: &T, lines: usize) {
    const FIRST_LEVEL: i32 = 0;
    let start = std::ptr::from_ref(value).cast::<u8>();
    for line in 0..lines {
        branches::prefetch_read_data::<_, FIRST_LEVEL>(start.wrapping_add(line * CACHE_LINE_LEN));
    }
}
