//! Decides which requests run, and on how many threads. It has no clock or threads of its own.
//!
//! - Interactive requests go before batch ones, which still get one slice in ten.
//! - Within a priority, the caller that has had the least of the workers goes first.
//! - A caller's interactive requests take turns slice by slice, so a short one passes a long one. Its
//!   batch requests run in order, so that few are half done at a time.

use crate::Caller;
use lossfold_api::v1::Priority;
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

pub const SLICE: Duration = Duration::from_millis(10);
/// An interactive request's first turn is longer. Checks of one live book follow the same fills, and would each do the work of one
/// that another has half done.
const FIRST_TURN: Duration = Duration::from_millis(30);
/// Batch work gets a slice when it has waited this long.
const PATIENCE: Duration = Duration::from_millis(90);
/// Most requests end within their first slice, and more threads would only hold up other work.
const FIRST_THREADS: usize = 4;

#[derive(Debug)]
pub struct Entry {
    pub caller: Caller,
    pub priority: Priority,
    /// None until it starts. It keeps its threads while it is held.
    pub threads: usize,
    pub running: bool,
    /// The time for which it has run, and that times its threads.
    pub ran: Duration,
    pub worked: Duration,
    turn: u64,
    ran_this_turn: Duration,
}

pub struct Policy {
    workers: usize,
    pub entries: BTreeMap<u64, Entry>,
    /// Of each caller that has requests: how much of the workers it has had.
    usage: BTreeMap<(Priority, Caller), Duration>,
    turns: u64,
    counted_to: Instant,
    batch_ran: Instant,
    batch_leads_until: Instant,
}

impl Policy {
    pub fn new(workers: usize, now: Instant) -> Self {
        Self {
            workers,
            entries: BTreeMap::new(),
            usage: BTreeMap::new(),
            turns: 0,
            counted_to: now,
            batch_ran: now,
            batch_leads_until: now,
        }
    }

    pub fn add(&mut self, caller: Caller, priority: Priority, now: Instant) -> u64 {
        self.count_time(now);
        // A caller that was away has saved up nothing.
        let least = self.usage.iter().filter(|usage| usage.0.0 == priority).map(|usage| *usage.1).min();
        self.usage.entry((priority, caller.clone())).or_insert(least.unwrap_or_default());
        self.turns += 1;
        let zero = Duration::ZERO;
        let entry = Entry {
            caller,
            priority,
            threads: 0,
            running: false,
            ran: zero,
            worked: zero,
            turn: self.turns,
            ran_this_turn: zero,
        };
        self.entries.insert(self.turns, entry);
        self.turns
    }

    pub fn remove(&mut self, id: u64, now: Instant) -> Option<Entry> {
        self.count_time(now);
        let entry = self.entries.remove(&id)?;
        if !self
            .entries
            .values()
            .any(|other| other.priority == entry.priority && other.caller == entry.caller)
        {
            self.usage.remove(&(entry.priority, entry.caller.clone()));
        }
        Some(entry)
    }

    pub fn count(&self, priority: Priority, which: impl Fn(&Entry) -> bool) -> usize {
        self.entries.values().filter(|entry| entry.priority == priority && which(entry)).count()
    }

    fn count_time(&mut self, now: Instant) {
        let passed = now.saturating_duration_since(std::mem::replace(&mut self.counted_to, now));
        for entry in self.entries.values_mut().filter(|entry| entry.running) {
            let worked = passed * entry.threads as u32;
            (entry.ran, entry.worked) = (entry.ran + passed, entry.worked + worked);
            entry.ran_this_turn += passed;
            self.usage.entry((entry.priority, entry.caller.clone())).and_modify(|usage| *usage += worked);
        }
        if self.count(Priority::Batch, |entry| entry.running) > 0
            || self.count(Priority::Batch, |_| true) == 0
        {
            self.batch_ran = now;
        }
    }

    /// Sets `running` and `threads` of every entry.
    pub fn plan(&mut self, now: Instant) {
        self.count_time(now);
        for entry in self.entries.values_mut() {
            entry.running = false;
            if entry.priority == Priority::Interactive
                && entry.ran_this_turn >= SLICE
                && entry.ran >= FIRST_TURN
            {
                self.turns += 1;
                (entry.turn, entry.ran_this_turn) = (self.turns, Duration::ZERO);
            }
        }
        if now >= self.batch_ran + PATIENCE {
            self.batch_leads_until = now + SLICE;
        }
        let mut order = [Priority::Interactive, Priority::Batch];
        if now < self.batch_leads_until {
            order.reverse();
        }
        let mut free = self.workers;
        for priority in order {
            self.choose(priority, &mut free);
            self.widen(priority, &mut free);
        }
    }

    fn choose(&mut self, priority: Priority, free: &mut usize) {
        // Each started request holds threads and memory, so their number is bounded.
        let (most_of_caller, most) = (2 * self.workers + 2, 4 * self.workers + 4);
        let mut by_turn: Vec<&mut Entry> =
            self.entries.values_mut().filter(|entry| entry.priority == priority).collect();
        by_turn.sort_by_key(|entry| entry.turn);
        // For each caller: its usage, how many of its requests have started, and all of them.
        let mut lines = BTreeMap::<Caller, (Duration, usize, VecDeque<&mut Entry>)>::new();
        for entry in by_turn {
            let usage = || self.usage[&(priority, entry.caller.clone())];
            let line = lines.entry(entry.caller.clone()).or_insert_with(|| (usage(), 0, VecDeque::new()));
            line.1 += usize::from(entry.threads > 0);
            line.2.push_back(entry);
        }
        let mut started: usize = lines.values().map(|line| line.1).sum();
        while *free > 0 {
            let next = lines
                .values_mut()
                .filter(|line| !line.2.is_empty())
                .min_by_key(|line| (line.0, line.2[0].turn));
            let Some((usage, own_started, line)) = next else { return };
            let entry = line.pop_front().expect("the line is not empty");
            if entry.threads == 0 {
                if *own_started >= most_of_caller || started >= most {
                    line.retain(|entry| entry.threads > 0);
                    continue;
                }
                (entry.threads, *own_started, started) = (1, *own_started + 1, started + 1);
            }
            entry.running = true;
            *usage += SLICE * entry.threads as u32;
            *free = free.saturating_sub(entry.threads);
        }
    }

    fn widen(&mut self, priority: Priority, free: &mut usize) {
        let alone = self.entries.len() == 1;
        let may_grow = |entry: &&mut Entry| {
            entry.running
                && entry.priority == priority
                && (alone || entry.ran >= SLICE || entry.threads < FIRST_THREADS)
        };
        while *free > 0 {
            let Some(entry) = self.entries.values_mut().filter(may_grow).min_by_key(|entry| entry.threads)
            else {
                return;
            };
            entry.threads += 1;
            *free -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Priority::{Batch, Interactive};

    struct Bench(Policy, Instant);

    impl Bench {
        fn new(workers: usize) -> Self {
            let now = Instant::now();
            Self(Policy::new(workers, now), now)
        }

        fn add(&mut self, caller: &str, priority: Priority) -> u64 {
            let id = self.0.add(Caller(caller.into()), priority, self.1);
            self.0.plan(self.1);
            id
        }

        fn run(&mut self, slices: u32) {
            for _ in 0..slices {
                self.1 += SLICE;
                self.0.plan(self.1);
            }
        }

        fn running(&self) -> Vec<u64> {
            self.0.entries.iter().filter(|entry| entry.1.running).map(|entry| *entry.0).collect()
        }

        fn share(&self, caller: &str) -> f64 {
            let worked = |own: bool| {
                let entries = self.0.entries.values().filter(|entry| !own || &*entry.caller.0 == caller);
                entries.map(|entry| entry.worked.as_secs_f64()).sum::<f64>()
            };
            worked(true) / worked(false)
        }
    }

    #[test]
    fn an_urgent_request_passes_running_work_at_once() {
        for priority in [Batch, Interactive] {
            let mut bench = Bench::new(2);
            let long = bench.add("desk", priority);
            bench.1 += 50 * SLICE;
            let urgent = bench.add("desk", Interactive);
            assert!(bench.running().contains(&urgent));
            assert_eq!(bench.running().contains(&long), priority == Interactive);
        }
    }

    #[test]
    fn an_interactive_request_has_three_slices_before_it_takes_turns() {
        let mut bench = Bench::new(1);
        let ids = [(); 2].map(|()| bench.add("desk", Interactive));
        let turns = [(); 8].map(|()| {
            let running = bench.running();
            bench.run(1);
            ids.iter().position(|id| running == [*id]).unwrap()
        });
        assert_eq!(turns, [0, 0, 0, 1, 1, 1, 0, 1]);
    }

    #[test]
    fn batch_work_gets_a_tenth_under_endless_interactive_work() {
        let mut bench = Bench::new(4);
        for _ in 0..20 {
            bench.add("desk", Interactive);
        }
        let night = bench.add("night", Batch);
        bench.run(1000);
        // Of the workers' time. The others' threads are no measure of that, since a wide request may share a core.
        let share = bench.0.entries[&night].worked.div_duration_f64(4 * 1000 * SLICE);
        assert!((0.09..=0.11).contains(&share), "{share}");
    }

    #[test]
    fn callers_share_equally_however_many_requests_they_send() {
        for (workers, priority) in [(1, Batch), (2, Interactive), (8, Batch)] {
            let mut bench = Bench::new(workers);
            for _ in 0..100 {
                bench.add("greedy", priority);
            }
            for _ in 0..workers {
                bench.add("modest", priority);
            }
            bench.run(1000);
            assert!((0.4..=0.6).contains(&bench.share("modest")), "{}", bench.share("modest"));
            assert!(bench.0.count(priority, |entry| entry.threads > 0) <= 4 * workers + 4);
        }
    }

    #[test]
    fn a_request_grows_into_the_workers_that_others_leave() {
        let mut bench = Bench::new(8);
        let first = bench.add("night", Batch);
        let rest: Vec<u64> = (0..8).map(|_| bench.add("night", Batch)).collect();
        assert_eq!(bench.running(), [first]);
        for id in [first].iter().chain(&rest[1..]) {
            assert!(bench.0.remove(*id, bench.1).is_some());
            bench.run(1);
        }
        assert_eq!(bench.0.entries[&rest[0]].threads, 8);
    }
}
