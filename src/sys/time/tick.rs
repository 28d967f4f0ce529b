//! A coarse form for a clock that has none, made by reading that clock once in each tick of another.
//!
//! Linux's `CLOCK_BOOTTIME` counts the time that the machine spends suspended, but is costly to read.
//! `CLOCK_MONOTONIC_COARSE` is cheap, but leaves that time out. So a thread keeps its last reading of the first clock,
//! and uses it for as long as the second has exactly the same value.
//!
//! The reading is then at most one tick old, because the coarse value never repeats, and a suspend always changes it:
//! the kernel's `timekeeping_suspend` brings it up to date before the machine stops. The wall clock plays no part, so
//! stepping that has no effect.

use std::cell::Cell;

use super::units::Moment;

/// A reading of the precise clock, and the value that the coarse clock had just before it.
#[derive(Clone, Copy)]
struct Reading {
    tick: Moment,
    time: Moment,
}

/// No clock ever reads this.
const NO_TICK: Moment = Moment(u64::MAX);

thread_local! {
    /// It has no destructor, so the destructors of other thread-local values can use it. A forked child may go on with
    /// its parent's reading, since both processes have the same clocks.
    static LAST_READING: Cell<Reading> = const { Cell::new(Reading { tick: NO_TICK, time: Moment::START }) };
}

/// A time that `precise` gave during `tick`, which is the coarse clock's present value.
#[inline(always)]
pub(super) fn time_during(tick: Moment, precise: impl FnOnce() -> Moment) -> Moment {
    // Unlike `with`, `try_with` is marked for inlining. A call here would add 16 instructions to a hit.
    match LAST_READING.try_with(Cell::get) {
        Ok(last) if last.tick == tick => last.time,
        _ => read_again(tick, precise),
    }
}

#[cold]
#[inline(never)]
fn read_again(tick: Moment, precise: impl FnOnce() -> Moment) -> Moment {
    let time = precise();
    // Where thread-local storage is emulated it can be gone as a thread ends. Each call then reads the clock.
    let _ = LAST_READING.try_with(|last| last.set(Reading { tick, time }));
    time
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    const TICK: u64 = 4_000_000;
    const NIGHT: u64 = 8 * 3_600 * 1_000_000_000;

    /// A kernel's clocks, in nanoseconds.
    #[derive(Default)]
    struct Machine {
        awake: u64,
        suspended: u64,
        coarse: u64,
        precise_reads: Cell<usize>,
    }

    impl Machine {
        fn run(&mut self, nanos: u64) {
            self.awake += nanos;
            self.coarse = self.coarse.max(self.awake - self.awake % TICK);
        }

        /// The least that a kernel does: no tick passes on the way down or up.
        fn suspend(&mut self, nanos: u64) {
            self.coarse = self.awake;
            self.suspended += nanos;
        }

        fn since_boot(&self) -> u64 {
            self.awake + self.suspended
        }

        fn read(&self) -> u64 {
            let precise = || {
                self.precise_reads.set(self.precise_reads.get() + 1);
                Moment(self.since_boot())
            };
            time_during(Moment(self.coarse), precise).0
        }
    }

    #[test]
    fn the_precise_clock_is_read_once_a_tick() {
        let mut machine = Machine::default();
        for _ in 0..100 {
            assert_eq!(machine.read(), machine.coarse);
            machine.run(TICK / 10);
        }
        assert_eq!(machine.precise_reads.get(), 10);
    }

    #[test]
    fn a_reading_is_never_a_tick_behind_wherever_in_a_tick_the_machine_is_suspended() {
        let mut machine = Machine::default();
        for step in 0..1_000 {
            machine.run(TICK / 7);
            if step % 3 == 0 {
                machine.suspend(NIGHT);
            }
            let lag = machine.since_boot() - machine.read();
            assert!(lag < TICK, "{lag} ns behind at step {step}");
        }
    }
}
