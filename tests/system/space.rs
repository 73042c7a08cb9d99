//! How much of a device files can fill, and how their space comes back.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::sandbox::{Counter, Sandbox, eventually, is_soak};

const WRITERS: usize = 8;

struct Files {
    sandbox: Sandbox,
    device_bytes: usize,
    random: Rng,
    /// With their sizes.
    live: Vec<(PathBuf, usize)>,
}

impl Files {
    /// Writes files until there is no space for one, even with nothing else under way.
    fn fill(&mut self, size: impl Fn(&mut Rng) -> usize + Sync) {
        let (mount, data) = (self.sandbox.path("mnt"), vec![7; 16 << 20]);
        let keep_writing = |mut random: Rng| {
            let mut written = Vec::new();
            loop {
                let (path, bytes) = (mount.join(random.u64(..).to_string()), size(&mut random));
                if let Err(error) = std::fs::write(&path, &data[..bytes]) {
                    assert_eq!(error.kind(), ErrorKind::StorageFull);
                    let _ = std::fs::remove_file(path);
                    return written;
                }
                written.push((path, bytes));
            }
        };
        for writers in [WRITERS, 1] {
            let seeds: Vec<_> = (0..writers).map(|_| self.random.fork()).collect();
            std::thread::scope(|scope| {
                let threads: Vec<_> =
                    seeds.into_iter().map(|random| scope.spawn(|| keep_writing(random))).collect();
                self.live.extend(threads.into_iter().flat_map(|thread| thread.join().unwrap()));
            });
        }
    }

    fn remove(&mut self, doomed: impl Fn(&mut Rng, usize) -> bool) {
        let files: Vec<_> =
            self.live.extract_if(.., |(_, bytes)| doomed(&mut self.random, *bytes)).collect();
        std::thread::scope(|scope| {
            for share in files.chunks(files.len() / WRITERS + 1) {
                scope.spawn(|| {
                    share.iter().for_each(|(path, _)| std::fs::remove_file(path).unwrap())
                });
            }
        });
    }

    fn check_filled(&self, when: &str) {
        let share = self.live.iter().map(|(_, bytes)| *bytes).sum::<usize>() as f64
            / self.device_bytes as f64;
        println!("{} files fill {:.1}% {when}", self.live.len(), share * 100.0);
        assert!(share >= 0.85);
    }
}

fn fill_and_churn(file_bytes: usize) {
    let (gibibytes, rounds) = if is_soak() { (2, 40) } else { (1, 2) };
    let sandbox = Sandbox::mounted(&format!("{gibibytes}G"));
    let mut files = Files {
        sandbox,
        device_bytes: gibibytes << 30,
        random: Rng::with_seed(1),
        live: Vec::new(),
    };
    files.fill(|_| file_bytes);
    files.check_filled("of a new device");
    for _ in 0..rounds {
        files.remove(|random, _| random.u8(..4) == 0);
        // Of every magnitude from 1 KiB to 8 MiB, and never of the size under test.
        files.fill(|random| (1024.0 * 8192f64.powf(random.f64())) as usize | 1);
    }
    // The gaps between the survivors have to be used, since nothing else is free.
    files.remove(|random, bytes| bytes != file_bytes && random.bool());
    files.fill(|_| file_bytes);
    files.remove(|_, bytes| bytes != file_bytes);
    files.fill(|_| file_bytes);
    files.check_filled("after churn");
    files.sandbox.sh("plait fsck; plait down; plait inspect --quick plait-data/disk-0.img");
}

#[test]
fn small_files_fill_most_of_a_device_also_after_churn() {
    fill_and_churn(60 << 10);
}

#[test]
fn large_files_fill_most_of_a_device_also_after_churn() {
    fill_and_churn(8 << 20);
}

#[test]
fn a_full_device_restarts_reads_deletes_and_refills_and_is_told_of_freed_space() {
    for sector_bytes in [512, 4096] {
        let sandbox = Sandbox::new();
        let device = sandbox.loop_device("128M", sector_bytes);
        sandbox.sh(&format!("plait up --detach --mount mnt --device {device}"));
        let free = || sandbox.status()["free_bytes"].as_u64().unwrap();
        let empty = free();
        sandbox.sh("head -c 128M /dev/urandom >data; fails 'No space left' cp data mnt/big");
        sandbox.kill_all();
        sandbox.sh("plait up --detach; (($(stat -c %s mnt/big) > 100000000)); cmp -n $(stat -c %s mnt/big) data mnt/big; rm mnt/big");
        let deadline = Instant::now() + Duration::from_secs(30);
        eventually("the space is back", || {
            assert!(Instant::now() < deadline, "the space is not back after 30 s");
            free() + (1 << 20) > empty
        });
        eventually("most of it has been discarded", || {
            sandbox.count(&device, Counter::SectorsDiscarded) * 512 > empty * 3 / 4
        });
        sandbox.sh(
            "head -c 100M data >mnt/again; cmp -n 100M data mnt/again; plait scrub; plait fsck",
        );
    }
}

#[test]
fn an_image_gives_up_freed_space_only_if_told_to_and_up_remembers_that() {
    let sandboxes = ["auto", "on"].map(|when| {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!(
            "plait up --detach --size 64M --mount mnt --discard {when}; plait down; plait up --detach
            head -c 30M /dev/zero >mnt/f; rm mnt/f"
        ));
        sandbox
    });
    let mebibytes = |sandbox: &Sandbox| {
        sandbox.path("plait-data/disk-0.img").metadata().unwrap().blocks() >> 11
    };
    eventually("the second image has shrunk", || mebibytes(&sandboxes[1]) < 40);
    assert!(mebibytes(&sandboxes[0]) >= 64);
}
