//! Real programs work on four partitions, and what they made verifies after a restart.

use std::path::Path;

use crate::partitioned::{RESTART, mounted_once};

/// `verify` runs twice, with a restart between.
fn check(work: &str, verify: &str) {
    mounted_once("256M").sh(&format!("{work}\n{verify}\n{RESTART}\n{verify}"));
}

#[test]
fn git_clones_commits_and_repacks() {
    check(
        r#"
        export GIT_CONFIG_GLOBAL=$PWD/gitconfig GIT_CONFIG_NOSYSTEM=1
        git config --global user.name Test; git config --global user.email test@example.com
        git init --quiet --initial-branch main origin
        cp -rH "$REPOSITORY"/{docs,journal,tests} origin
        git -C origin add .; git -C origin commit --quiet -m first

        git clone --quiet origin mnt/clone
        cd mnt/clone
        git switch --quiet -c side; git mv docs tests/docs; ln -s tests link; git add .; git commit --quiet -m side
        git switch --quiet main; git rm --quiet -r journal; echo more >>tests/run; git commit --quiet -am main
        git merge --quiet --no-edit side
        git gc --quiet --prune=now
        cd ../..
        git clone --quiet mnt/clone mnt/linked
        "#,
        r#"
        for clone in mnt/clone mnt/linked; do
            git -C $clone fsck --full --strict
            is "$(git -C $clone status --porcelain)" ''
            is $(git -C $clone rev-list --count HEAD) 4
            diff -r origin/docs $clone/link/docs
        done
        "#,
    );
}

#[test]
fn rsync_and_tar_keep_links_acls_attributes_and_special_files() {
    check(
        r#"
        mkdir -p tree/{a,b,c,d}/{x,y}
        cd tree
        for folder in */*; do seq 2000 >$folder/file; ln a/x/file $folder/link; ln -s ../x/file $folder/symlink; done
        head -c 5M /dev/urandom >a/large; truncate -s 9M b/sparse; echo end >>b/sparse
        mkfifo c/fifo; mknod c/device c 1 3; touch $'d/\xff name'
        chown -h 12:34 b/x/*; chmod 6755 b/x/file; chmod 1777 d
        setfattr -n user.colour -v blue a/large c; setfattr -h -n trusted.note -v 0x00ff a/x/symlink
        setfacl -m u:4001:rw,g:5000:r c/y/file; setfacl -m u:4001:rwx,d:u:4001:rx d/y
        # rsync takes times within one second for the same.
        find . -exec touch -h -d @1600000000.123456789 {} +
        cd ..
        describe() (
            cd $1
            find . -printf '%p %y %m %U %G %T@ %l' \( -type d -o -printf ' %n %s' \) -printf '\n' | sort
            find . -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex
            find . -type f -print0 | sort -z | xargs -0 sha256sum
            stat -c '%t %T' c/device
        )

        rsync -aHAX tree/ mnt/rsync/
        echo more >>tree/a/large; rm -r tree/c/x; mv tree/b/y tree/d/moved; touch -d @1700000000 tree/{b,c,d}
        rsync -aHAX --delete tree/ mnt/rsync/
        all=(--format=posix --acls --xattrs --xattrs-include='*' --sparse --numeric-owner)
        tar "${all[@]}" -C mnt/rsync -cf mnt/tree.tar .
        mkdir mnt/tar; tar "${all[@]}" -C mnt/tar -xpf mnt/tree.tar
        describe tree >wanted
        "#,
        r#"
        for copy in mnt/rsync mnt/tar; do
            describe $copy | diff -a wanted -
            is "$(rsync -aHAX --delete --checksum --dry-run --itemize-changes tree/ $copy/)" ''
            tar "${all[@]}" -C $copy --compare -f mnt/tree.tar
        done
        "#,
    );
}

#[test]
fn sqlite_keeps_the_transactions_of_two_writers_in_both_journal_modes() {
    check(
        r#"
        add() {
            for _ in {1..15}; do
                echo 'begin immediate; insert into t select value, randomblob(2000) from generate_series(1, 20); commit;'
                echo 'begin immediate; delete from t; rollback;'
            done | sqlite3 -bail -cmd '.timeout 60000' $1
        }
        for mode in delete wal; do
            is $(sqlite3 mnt/$mode.db "pragma journal_mode = $mode; create table t (n, padding); create index i on t (n)") $mode
            add mnt/$mode.db & other=$!
            add mnt/$mode.db; wait $other
            sqlite3 mnt/$mode.db 'delete from t where n > 10; vacuum'
        done
        "#,
        "for mode in delete wal; do
            is $(sqlite3 mnt/$mode.db 'pragma integrity_check') ok
            is $(sqlite3 mnt/$mode.db 'select count(*), sum(n) from t') '300|1650'
        done",
    );
}

#[test]
fn cargo_builds_a_program_that_runs_and_stays_fresh() {
    // sudo resets PATH and HOME, so neither rustup nor its proxies would be found.
    let toolchain = Path::new(env!("CARGO")).parent().unwrap().display();
    check(
        &format!(
            r#"
            cargo() {{ env -i PATH="{toolchain}:$PATH" CARGO_HOME=$PWD/mnt/home cargo --offline "$@"; }}
            build() {{ cargo build --verbose --manifest-path mnt/hello/Cargo.toml; }}
            cargo new --quiet --vcs none mnt/hello
            build; is "$(mnt/hello/target/debug/hello)" 'Hello, world!'
            sed -i s/world/again/ mnt/hello/src/main.rs
            build
            "#
        ),
        r#"
        is "$(mnt/hello/target/debug/hello)" 'Hello, again!'
        is "$(build 2>&1 | awk '{ print $1 }' | xargs)" 'Fresh Finished'
        "#,
    );
}
