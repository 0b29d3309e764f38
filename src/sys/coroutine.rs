//! Stackful coroutines, which can suspend at any call depth. The simulation runs its threads on them.

use corosensei::stack::DefaultStack;
use corosensei::{CoroutineResult, Yielder};
use std::cell::{Cell, RefCell};
use std::ptr;

const STACK_OCTETS: usize = 1 << 20;

thread_local! {
    /// The yielder of the running coroutine, or null while none is running.
    static YIELDER: Cell<*const Yielder<(), ()>> = const { Cell::new(ptr::null()) };
    static SPARE_STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

/// Dropping a coroutine that has not finished unwinds its stack.
pub(crate) struct Coroutine(Option<corosensei::Coroutine<(), (), ()>>);

/// Clears [`YIELDER`] when control returns from a coroutine, even through a panic.
struct YielderGuard;

impl Drop for YielderGuard {
    fn drop(&mut self) {
        YIELDER.set(ptr::null());
    }
}

impl Coroutine {
    pub fn new(work: impl FnOnce() + 'static) -> Self {
        // corosensei limits the size of a closure.
        let work = Box::new(work);
        let stack = SPARE_STACKS.with_borrow_mut(Vec::pop);
        let stack = stack.unwrap_or_else(|| DefaultStack::new(STACK_OCTETS).expect("a stack"));
        Self(Some(corosensei::Coroutine::with_stack(stack, |yielder, ()| {
            YIELDER.set(yielder);
            work();
        })))
    }

    /// Runs the coroutine until it suspends or finishes. Returns whether it has finished.
    pub fn resume(&mut self) -> bool {
        assert!(YIELDER.get().is_null(), "coroutines are not nested");
        let _guard = YielderGuard;
        let coroutine = self.0.as_mut().expect("only `drop` takes it");
        matches!(coroutine.resume(()), CoroutineResult::Return(()))
    }
}

impl Drop for Coroutine {
    fn drop(&mut self) {
        if let Some(mut coroutine) = self.0.take() {
            coroutine.force_unwind();
            SPARE_STACKS.with_borrow_mut(|stacks| stacks.push(coroutine.into_stack()));
        }
    }
}

/// Returns to the caller of [`Coroutine::resume`].
pub(crate) fn suspend() {
    let yielder = YIELDER.get();
    assert!(!yielder.is_null(), "only a running coroutine can suspend");
    // SAFETY: the pointer is set only by a coroutine when it starts or resumes, and is cleared whenever control leaves
    // one. So it is the yielder of the coroutine that this call is in, which lives on that coroutine's stack for as
    // long as the coroutine does.
    unsafe { &*yielder }.suspend(());
    YIELDER.set(yielder);
}
