//! Hints to the CPU's cache.

const LINE: usize = 64;

/// Starts loading `len` octets from an address, which need not be valid.
#[inline]
pub(crate) fn prefetch_at(address: usize, len: usize) {
    #[cfg(target_arch = "x86_64")]
    for line in 0..len.div_ceil(LINE) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: a prefetch cannot fault, and changes nothing that a program can see.
        unsafe {
            _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(
                address.wrapping_add(line * LINE),
            ))
        };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (address, len, LINE);
}

/// Starts loading a value's first cache lines.
#[inline]
pub(crate) fn prefetch<T>(value: &T, lines: usize) {
    prefetch_at(std::ptr::from_ref(value).addr(), lines * LINE);
}

/// Where the allocator will probably put the next block of about `len` octets: where it has just
/// had one back. A wrong guess only wastes a prefetch.
pub(crate) fn next_allocation(len: usize) -> usize {
    let block = std::hint::black_box(Vec::<u8>::with_capacity(len));
    block.as_ptr().addr()
}
