//! Threads and sleeps. A thread that is started in a simulation is part of it.

pub use std::thread::JoinHandle;
use std::time::Duration;
use std::{io, thread};

use super::simulation::{current, run};

pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    let simulator = current();
    let handle =
        thread::Builder::new().name(name.to_owned()).spawn(move || run(simulator, work))?;
    simulator.inspect(|it| it.add_thread(handle.thread()));
    Ok(handle)
}

pub fn join<T>(handle: JoinHandle<T>) -> thread::Result<T> {
    current().inspect(|it| it.await_end(handle.thread()));
    handle.join()
}

/// Runs `work` on this thread and on `others` more, all at once. This thread's result is first.
pub fn on_threads<T: Send>(others: usize, work: impl Fn() -> T + Sync) -> Vec<thread::Result<T>> {
    let simulator = current();
    thread::scope(|scope| {
        let others = Vec::from_iter((0..others).map(|_| scope.spawn(|| run(simulator, &work))));
        simulator.inspect(|it| others.iter().for_each(|other| it.add_thread(other.thread())));
        let own = Ok(work());
        simulator.inspect(|it| others.iter().for_each(|other| it.await_end(other.thread())));
        [own].into_iter().chain(others.into_iter().map(thread::ScopedJoinHandle::join)).collect()
    })
}

#[inline]
pub fn sleep(span: Duration) {
    match current() {
        Some(simulator) => _ = simulator.wait(None, Some(simulator.now() + span)),
        None => thread::sleep(span),
    }
}

/// In a simulation it sleeps, because a loop that only yields must see time pass.
#[inline]
pub fn yield_now() {
    current().map_or_else(thread::yield_now, |_| sleep(Duration::from_micros(100)));
}
