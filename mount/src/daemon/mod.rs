//! The life of the daemon: checks, the mount, serving, and a clean end.

mod checks;
mod device;
mod http;
mod launch;
mod log;
mod schedule;

use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, Result};
use atomicfs_engine::internal::{CatalogCluster, CatalogReplicas};
use atomicfs_engine::{Catalog, Error};
use fuser::{BackingId, Session, SessionACL};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::statfs;
use sd_notify::NotifyState;

use self::device::OwnMount;
use self::http::Endpoint;
use self::schedule::Scheduler;
use crate::config::Config;
use crate::fuse::{Adapter, Server};
use crate::instance::{Instance, Settings};
use crate::merging::Background;
use crate::tuning;

/// How long a daemon that is exiting gets to unlock the data directory.
const WAIT_FOR_LOCK: Duration = Duration::from_secs(3);
/// How long open files get to close after a signal has taken the mount away.
const WAIT_FOR_CLOSES: Duration = Duration::from_secs(3);

enum Event {
    Signal(Signal),
    SessionEnded(io::Result<()>),
}

/// Starts a daemon in the background and returns once it serves, or serves in this process until
/// the mount ends.
pub fn mount(config: &Config, is_launched: bool) -> Result<()> {
    if !config.foreground && !is_launched {
        return launch::in_background(&config.text);
    }
    if is_launched {
        nix::unistd::setsid().context("cannot start a new session")?;
    }
    tuning::share_arenas();
    tuning::shorten_time_slices();
    // Blocked before any thread starts, so that only `wait` below ever takes one. The kernel can
    // send SIGIO to the holder of a lease, which the engine is for an instant now and then.
    let stop: SigSet = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP].into_iter().collect();
    (stop | Signal::SIGIO).thread_block()?;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;

    let (data, mnt) = checks::paths(config)?;
    let listen = |address| {
        TcpListener::bind(address).with_context(|| format!("cannot serve metrics on {address}"))
    };
    let listener = config.metrics_listen.map(listen).transpose()?;
    let metrics_listen = listener.as_ref().map(TcpListener::local_addr).transpose()?;
    let log = log::start(config, is_launched);
    let server = Arc::new(Server::new(open(config, data, mnt, metrics_listen)?));
    let instance = server.instance();
    let Settings { data, mnt, .. } = instance.settings();
    let failed = || format!("cannot mount on {}", mnt.display());
    let own = OwnMount::new(data, mnt, config).with_context(failed)?;
    let session = connect(&server, &own).with_context(failed)?;
    std::env::set_current_dir("/")?;

    let (events, next_event) = mpsc::channel();
    let ended = events.clone();
    thread::Builder::new()
        .name("session".to_owned())
        .spawn(move || ended.send(Event::SessionEnded(session.run())))?;
    thread::Builder::new()
        .name("signals".to_owned())
        .spawn(move || stop.wait().map(|signal| events.send(Event::Signal(signal))))?;
    let endpoint = listener.map(|it| Endpoint::start(&it, &server)).transpose()?;
    let services =
        (endpoint, Scheduler::start(instance, &config.snapshots)?, Background::start(instance)?);
    if is_launched {
        launch::report_ready(|| log.move_to(&instance.settings().work))?;
    }
    let passthrough = instance.has_passthrough();
    let (data, mnt) = (&*config.data.to_string_lossy(), &*mnt.to_string_lossy());
    tracing::info!(data, mnt, ts = instance.catalog().ts(), passthrough, "mounted");
    tell_systemd(NotifyState::Ready);
    serve_until_the_end(server, services, &own, &next_event)
}

/// It does nothing unless a service manager has asked for it.
fn tell_systemd(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "the service manager could not be notified");
    }
}

fn open(
    config: &Config,
    data: PathBuf,
    mnt: PathBuf,
    metrics_listen: Option<SocketAddr>,
) -> Result<Instance> {
    let options = config.options.clone();
    let deadline = Instant::now() + WAIT_FOR_LOCK;
    let mut catalog = loop {
        let opened = match (&config.cluster, &config.replica) {
            (Some(cluster), _) => Catalog::open_in_cluster(&data, &options, cluster),
            (None, Some(replica)) if config.read_only => {
                Catalog::follow(&data, options.clone(), replica, config.cache_bytes)
            }
            (None, None) if config.read_only => Catalog::open_read_only(&data, options.clone()),
            (None, _) => Catalog::open(&data, options.clone()),
        };
        match opened {
            Err(Error::Locked(_)) if Instant::now() < deadline => {
                thread::sleep(Duration::from_millis(10));
            }
            other => break other?,
        }
    };
    if let Some(replica) = config.replica.as_ref().filter(|_| !config.read_only) {
        catalog.replicate_to(replica)?;
    }
    checks::clear_dead_mount(&mnt)?;
    fs::create_dir_all(&mnt).with_context(|| format!("cannot make {}", mnt.display()))?;
    let is_stacked =
        [statfs::OVERLAYFS_SUPER_MAGIC, statfs::ECRYPTFS_SUPER_MAGIC, statfs::FUSE_SUPER_MAGIC]
            .contains(&statfs::statfs(&data)?.filesystem_type());
    let settings = Settings {
        work: catalog.work_directory().to_owned(),
        data,
        mnt,
        options,
        metrics_listen,
        is_member: config.cluster.is_some() || (config.read_only && config.replica.is_some()),
        read_only: config.read_only,
        stack_depth: if is_stacked { 2 } else { 1 },
        uid: nix::unistd::geteuid().as_raw(),
        gid: nix::unistd::getegid().as_raw(),
    };
    Ok(Instance::new(catalog, settings, config.passthrough))
}

fn connect(server: &Arc<Server>, own: &OwnMount) -> Result<Session<Adapter>> {
    let (data, device) = (&server.settings().work, own.device().try_clone()?);
    let adapter = Adapter::new(Arc::clone(server));
    let session = Session::from_fd(adapter, device, SessionACL::All, fuser::Config::default())?;
    let number = own.mount().device.to_string_lossy().into_owned();
    server.connect(session.notifier(), own.device().try_clone()?, number)?;
    // Passthrough needs a privilege, and support in the backing filesystem. Only trying tells.
    let probe =
        || BackingId::create_raw(session.as_fd(), fs::File::open(data.join("index.db-wal"))?);
    if server.instance().has_passthrough() && probe().is_err() {
        server.instance().turn_off_passthrough();
    }
    Ok(session)
}

fn sync_at_the_end(server: &Server) -> Result<()> {
    match server.catalog().sync() {
        Err(error @ (Error::ClosesWaiting(_) | Error::CutOff(_))) => {
            tracing::warn!(%error, "the next mount commits what the cluster does not have yet");
            Ok(())
        }
        other => Ok(other?),
    }
}

fn serve_until_the_end(
    server: Arc<Server>,
    services: (Option<Endpoint>, Scheduler, Background),
    own: &OwnMount,
    events: &mpsc::Receiver<Event>,
) -> Result<()> {
    let (mount, is_mounted) = (own.mount(), || own.is_mounted());
    let mut event = events.recv()?;
    tell_systemd(NotifyState::Stopping);
    drop(services);
    if let Event::Signal(signal) = event {
        tracing::info!(%signal, "unmounting");
        if is_mounted() {
            mount.unmount(true).context("cannot unmount")?;
        }
        let Ok(next) = events.recv_timeout(WAIT_FOR_CLOSES) else {
            tracing::warn!(
                "stopping with files still open, or a copy of the mount in another namespace; the next mount recovers any drafts"
            );
            return sync_at_the_end(&server);
        };
        event = next;
    }
    // A mount that is still there had its connection cut, perhaps in the middle of a write.
    let was_cut = matches!(event, Event::SessionEnded(Err(_))) || (is_mounted() && mount.is_dead());
    server.finish(!was_cut);
    sync_at_the_end(&server)?;
    let ts = server.catalog().ts();
    drop(server);
    tracing::info!(ts, "unmounted");
    match event {
        Event::SessionEnded(result) => result.context("the connection to the kernel failed"),
        Event::Signal(_) => Ok(()),
    }
}
