//! What goes wrong on each host while the clients work.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use atomicfs_engine::internal::faults::simulation::sleep;

use super::fakes::{Loss, Service};
use super::hosts::{Host, TIMEOUT};

/// Gives a host one fault after another until `is_over`, and leaves it mounted and connected.
pub fn afflict(host: &Host, is_over: &AtomicBool) {
    let (network, scheduler) = (&host.network, &host.network.scheduler);
    let mut rng = scheduler.rng();
    loop {
        sleep(scheduler.millis(200..5000));
        if is_over.load(Relaxed) {
            return network.mend();
        }
        let service = if rng.u8(..4) == 0 { Service::ObjectStore } else { Service::ZooKeeper };
        let span = match rng.u8(..4) {
            0 => Duration::ZERO,
            1 | 2 => TIMEOUT.mul_f64(rng.f64()),
            _ => TIMEOUT.mul_f64(1.0 + 2.0 * rng.f64()),
        };
        match rng.u8(..20) {
            0..3 => network.cut(service, span),
            3..6 => lose_a_write(host, service, Loss::Request(span)),
            6..13 => lose_a_write(host, service, Loss::Answer(span)),
            13 | 14 => {
                scheduler.count("a host is unmounted");
                // Half of the time it cannot hand its closed files over.
                network.cut(service, span * u32::from(rng.bool()));
                host.unmount();
                host.mount();
            }
            15..19 => {
                scheduler.count("a host is killed");
                // Mostly with a write under way, which has landed or has yet to.
                let delay = Loss::Delay(scheduler.millis(0..1000));
                if let Some(loss) =
                    rng.choice([None, Some(delay), Some(Loss::Answer(span))]).unwrap()
                {
                    lose_a_write(host, service, loss);
                }
                host.kill();
                sleep(span);
                host.mount();
                continue;
            }
            _ => {
                scheduler.count("a host is lost");
                host.lose();
                host.mount();
            }
        }
        sleep(span);
    }
}

/// Returns just after the host has sent the write, or else after a while.
fn lose_a_write(host: &Host, service: Service, loss: Loss) {
    host.network.lose_next_write(service, loss);
    for _ in 0..100 {
        sleep(Duration::from_millis(20));
        if !host.network.has_loss_to_come(service) {
            return;
        }
    }
}
