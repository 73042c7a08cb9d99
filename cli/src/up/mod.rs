//! `plait up`. All that can be checked is checked before anything is changed.

pub(crate) mod create;
mod ports;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, anyhow, ensure};

use crate::args::Up;
use crate::cache_settings::CacheSettings;
use crate::home::{Home, SETTINGS_FILE, Settings};
use crate::lock::{self, SupervisorLock};
use crate::node_settings::NodeSettings;
use crate::size::Size;
use crate::supervisor::{Launch, Supervisor};
use crate::terminal::{say, shown};
use crate::{detach, devices, mounts};

pub(crate) fn run(home: &Home, options: &Up) -> anyhow::Result<()> {
    if options.detached {
        detach::leave_terminal()?;
        tracing_subscriber::fmt().with_writer(std::io::stderr).log_internal_errors(false).init();
        return supervise(home, options, |greeting| {
            detach::report_ready(home, "supervisor", &greeting)
        });
    }
    if options.detach {
        let greeting = detach::start_daemon("the supervisor")?;
        return Ok(std::io::stdout().write_all(greeting.as_bytes())?);
    }
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
    supervise(home, options, |greeting| {
        writeln!(std::io::stdout(), "{greeting}")?;
        say("Press Ctrl-C to stop it.");
        Ok(())
    })
}

fn supervise(
    home: &Home,
    options: &Up,
    ready: impl FnOnce(String) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let supervisor = Supervisor::new(home)?;
    let (_lock, launch) = prepare(home, options)?;
    // Or this process would keep busy the file system that it was started in.
    std::env::set_current_dir("/")?;
    let greeting = match &launch.mount {
        Some(path) => format!("Plait is mounted at {}", shown(path)),
        None => format!("Plait is up in {}, with no mount", shown(home.path())),
    };
    supervisor.run(launch, || ready(greeting))
}

fn prepare(home: &Home, options: &Up) -> anyhow::Result<(SupervisorLock, Launch)> {
    plait_runtime::check_io_uring()?;
    if lock::holder(home)?.is_some() {
        return Err(already_up(home));
    }
    if !options.no_mount {
        plait_fuse::check_fuse()?;
    }
    let stored = home.folder.holds_cluster()?.then(|| home.settings()).transpose()?;
    if let Some(partitions) = options.partitions.filter(|_| stored.is_some()) {
        check_partitions(home, partitions)?;
    }
    let mut settings = stored.clone().unwrap_or_else(|| Settings {
        mount: "mnt".into(),
        devices: vec![create::IMAGE_FILE.into()],
        caches: CacheSettings::default(),
        node: NodeSettings::default(),
    });
    settings.caches = options.caches.over(&settings.caches);
    settings.caches.check()?;
    settings.node = options.node.over(&settings.node);
    settings.node.options()?;
    if let Some(path) = &options.mount {
        settings.mount = home.stored_form(path)?;
    }
    if !options.devices.is_empty() {
        settings.devices =
            options.devices.iter().map(|path| home.stored_form(path)).collect::<Result<_, _>>()?;
    }
    devices::check_list(&home.device_paths(&settings))?;
    let mount = (!options.no_mount).then(|| home.mount_point(&settings)).transpose()?;
    if stored.is_some() {
        mounts::stop::orphans(home)?;
    }
    if let Some(path) = &mount {
        mounts::point::check(home, path, "choose another with --mount")?;
    }
    match stored {
        Some(stored) => reopen(home, options, &stored, &settings, mount),
        None => create::create(home, options, &settings, mount),
    }
}

fn check_partitions(home: &Home, wanted: u8) -> anyhow::Result<()> {
    let actual = home.folder.load()?.map.partitions.len();
    ensure!(
        actual == usize::from(wanted),
        "the cluster in {:?} was made with --partitions {actual}, which cannot be changed; leave --partitions out, or make a new cluster with --cluster",
        home.path()
    );
    Ok(())
}

fn reopen(
    home: &Home,
    options: &Up,
    stored: &Settings,
    settings: &Settings,
    mount: Option<PathBuf>,
) -> anyhow::Result<(SupervisorLock, Launch)> {
    let mut cluster = home.folder.load()?;
    create::make_working_folders(home, &mut Vec::new())?;
    let lock = lock::acquire(home)?.ok_or_else(|| already_up(home))?;
    create::mark_finished(home)?;
    let devices = devices::open_for(&cluster, &home.device_paths(settings))?;
    let bytes = devices[0].0.geometry().bytes;
    if options.devices.is_empty() && options.size.is_some_and(|size| size.0 != bytes) {
        say(format_args!("The cluster exists already and keeps its size of {}.", Size(bytes)));
    }
    mounts::point::clear_if_dead(&home.mount_point(stored)?)?;
    if let Some(path) = &mount {
        std::fs::create_dir_all(path)
            .with_context(|| format!("cannot make the mount point {path:?}"))?;
    }
    if settings != stored {
        home.folder.write(SETTINGS_FILE, settings)?;
    }
    let before = cluster.map.clone();
    let node_listener = ports::reclaim(&mut cluster.map.nodes[0].address)?;
    let warden_listener = ports::reclaim(&mut cluster.map.hosts[0].warden)?;
    let partitions = cluster.map.hosts[0].partitions.iter_mut();
    let namespace_listeners = partitions.map(ports::reclaim).collect::<Result<_, _>>()?;
    if cluster.map != before {
        home.folder.save_map(&cluster.map)?;
    }
    Ok((lock, Launch { cluster, warden_listener, node_listener, namespace_listeners, mount }))
}

fn already_up(home: &Home) -> anyhow::Error {
    anyhow!("the cluster in {:?} is already up; stop it first with `plait down`", home.path())
}
