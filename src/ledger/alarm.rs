//! Wakes a background thread when it has work, so that an idle catalog costs nothing.

use crate::format::{Clock, Time};
use crate::runtime::{Condvar, Mutex};

#[derive(Default)]
pub(crate) struct Alarm {
    setting: Mutex<Setting>,
    changed: Condvar,
}

#[derive(Default)]
struct Setting {
    due: Option<Time>,
    stopped: bool,
}

impl Alarm {
    /// Rings no later than `time`.
    pub fn set(&self, time: Time) {
        let mut setting = self.setting.lock();
        if setting.due.is_none_or(|due| time < due) {
            setting.due = Some(time);
            self.changed.notify_all();
        }
    }

    pub fn ring(&self) {
        self.set(Time::EPOCH);
    }

    pub fn stop(&self) {
        self.setting.lock().stopped = true;
        self.changed.notify_all();
    }

    pub fn is_stopped(&self) -> bool {
        self.setting.lock().stopped
    }

    /// Waits until it rings, and at least until `earliest`. Returns false once it is stopped.
    pub fn wait(&self, clock: &Clock, earliest: Time) -> bool {
        // Waits are measured on another clock, which stands still while the machine sleeps.
        const LONGEST: std::time::Duration = std::time::Duration::from_secs(60);
        let mut setting = self.setting.lock();
        while !setting.stopped {
            match setting.due.map(|due| due.max(earliest).since(clock.now())) {
                Some(left) if left.is_zero() => {
                    setting.due = None;
                    return true;
                }
                Some(left) => _ = self.changed.wait_for(&mut setting, left.min(LONGEST)),
                None => self.changed.wait(&mut setting),
            }
        }
        false
    }
}
