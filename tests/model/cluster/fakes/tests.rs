//! The fakes must behave as ZooKeeper does, or the runs on them would show nothing.

use std::sync::Arc;
use std::time::Duration;

use atomicfs_engine::internal::faults::simulation::{Health, Op, Session, Watcher, sleep};
use parking_lot::Mutex;

use super::{Connection, Loss, Network, Service, ZooKeeper};
use crate::cluster::scheduler::Scheduler;

const TIMEOUT: Duration = Duration::from_secs(10);
const MOMENT: Duration = Duration::from_secs(1);

struct Client {
    session: Box<dyn Session>,
    network: Arc<Network>,
    told: Arc<Mutex<Vec<&'static str>>>,
}

impl Client {
    fn write(&self, ops: &[Op]) -> Result<(), usize> {
        self.session.write(ops, TIMEOUT).unwrap()
    }

    fn watcher(&self, name: &'static str) -> Watcher {
        let told = Arc::clone(&self.told);
        Box::new(move || told.lock().push(name))
    }

    fn news(&self) -> Vec<&'static str> {
        sleep(MOMENT);
        std::mem::take(&mut self.told.lock())
    }
}

fn with_two_clients(test: fn(&Client, &Client)) {
    let record = Scheduler::run(0, move |scheduler| {
        let zookeeper = ZooKeeper::new(&scheduler, TIMEOUT);
        let [one, other] = ["one", "other"].map(|name| {
            let (network, told) =
                (Network::new(&scheduler, name.to_owned()), Arc::<Mutex<Vec<_>>>::default());
            let list = Arc::clone(&told);
            let observe = Box::new(move |health: Health| {
                list.lock().push(["connected", "disconnected", "ended"][health as usize]);
            });
            let session = zookeeper.client(&Connection::new(&network)).connect(observe).unwrap();
            Client { session, network, told }
        });
        test(&one, &other);
    });
    assert_eq!(record.failure, None);
}

#[test]
fn a_write_does_all_of_its_parts_or_none() {
    with_two_clients(|one, other| {
        one.write(&[Op::Create("a", b"1"), Op::Set("a", b"2", Some(0))]).unwrap();
        for misfit in [
            Op::Set("a", b"", Some(1)),
            Op::Create("a", b""),
            Op::Create("c/d", b""),
            Op::Check("c"),
            Op::Delete("c"),
        ] {
            assert_eq!(
                other.write(&[Op::Create("b", b""), Op::Set("a", b"3", None), misfit]),
                Err(2)
            );
        }
        assert_eq!(one.session.get("a").unwrap(), Some((b"2".to_vec(), 1)));
        assert_eq!(one.session.own_children().unwrap(), ["a"]);
    });
}

#[test]
fn a_watch_fires_once() {
    with_two_clients(|one, other| {
        one.session.watch("a", one.watcher("node")).unwrap();
        other.write(&[Op::Create("a", b"")]).unwrap();
        one.session.children("a", Some(one.watcher("children"))).unwrap();
        other.write(&[Op::Set("a", b"", None)]).unwrap();
        assert_eq!(one.news(), ["node"]);
        other.write(&[Op::Create("a/b", b"")]).unwrap();
        other.write(&[Op::Delete("a/b")]).unwrap();
        assert_eq!(one.news(), ["children"]);
    });
}

#[test]
fn only_a_write_whose_answer_is_lost_has_happened() {
    with_two_clients(|one, other| {
        for (loss, path) in
            [(Loss::Request(Duration::ZERO), "a"), (Loss::Answer(Duration::ZERO), "b")]
        {
            one.network.lose_next_write(Service::ZooKeeper, loss);
            assert!(one.session.write(&[Op::Create(path, b"")], TIMEOUT).is_err());
            assert_eq!(one.news(), ["disconnected", "connected"]);
        }
        assert_eq!(other.session.own_children().unwrap(), ["b"]);
    });
}

#[test]
fn an_ephemeral_node_outlasts_only_a_cut_that_is_shorter_than_the_timeout() {
    with_two_clients(|one, other| {
        one.write(&[Op::Hold("a", b"")]).unwrap();
        other.session.watch("a", other.watcher("gone")).unwrap();
        one.network.cut(Service::ZooKeeper, TIMEOUT.saturating_sub(MOMENT));
        sleep(TIMEOUT * 2);
        assert_eq!((one.news(), other.news()), (vec!["disconnected", "connected"], vec![]));
        one.network.cut(Service::ZooKeeper, TIMEOUT + MOMENT);
        sleep(TIMEOUT * 2);
        assert_eq!((one.news(), other.news()), (vec!["disconnected", "ended"], vec!["gone"]));
        assert!(one.session.get("a").is_err() && other.session.get("a").unwrap().is_none());
    });
}
