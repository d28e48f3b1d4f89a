//! Memory while nothing is finalized.

use crate::support::{Switch, change_each, count, play, with_epochs, within};
use baton::sim::Network;
use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

const STALL_SLOTS: u64 = 5000;
const MIB: isize = 1024 * 1024;
/// One node's heap at the end of the stall, and after finality has caught up. The disk is not counted.
const STALLED_BUDGET: isize = 48 * MIB;
const RELEASED_BUDGET: isize = 16 * MIB;

thread_local! {
    /// A simulation stays on one thread, so other tests do not disturb this count.
    static HEAP_BYTES: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[expect(unsafe_code, reason = "an allocator has no safe interface")]
// SAFETY: each call goes to the system's allocator unchanged, and the counter neither allocates nor panics.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP_BYTES.set(HEAP_BYTES.get().wrapping_add_unsigned(layout.size()));
        // SAFETY: the caller's promises about `layout` are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HEAP_BYTES.set(HEAP_BYTES.get().wrapping_sub_unsigned(layout.size()));
        // SAFETY: `pointer` came from `System.alloc` with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// The heap that a node holds is what its end frees.
async fn heap_of(network: &Network, node: usize) -> isize {
    let before = HEAP_BYTES.get();
    network.crash(node);
    network.run_slots(1).await;
    before - HEAP_BYTES.get()
}

/// It has no paras, with which 5,000 slots take many minutes.
#[test]
fn long_stall() {
    let stalled = Switch::new(true);
    play(&change_each(with_epochs(7, 0, 600), 0..7, &stalled.withholds_votes(|_| true)), async |network| {
        network.run_slots(STALL_SLOTS).await;
        let tip = network.best(0).number;
        assert!(u64::from(tip) > STALL_SLOTS * 9 / 10 && network.finalized(0).number == 0);
        let at_worst = heap_of(network, 6).await;
        assert!(at_worst < STALLED_BUDGET, "{at_worst} bytes");

        network.start(6);
        stalled.set(false);
        within!(network, 60, (0..7).all(|node| network.finalized(node).number > tip));
        network.expect_progress(10).await;
        for node in 0..7 {
            assert!(network.failing_subsystems(node).is_empty() && network.is_running(node));
            assert_eq!(count(network, node, "baton_subsystem_restarts_total"), 0);
        }
        let released = heap_of(network, 5).await;
        println!("heap of one node: {at_worst} bytes stalled, {released} bytes released");
        assert!(released < RELEASED_BUDGET && released < at_worst * 2 / 3, "{released} of {at_worst} bytes");
    });
}
