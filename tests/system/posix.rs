//! The mount behaves as a file system should. Each test restarts it, to look past the kernel's caches.

use crate::sandbox::Sandbox;

fn check(before: &str, after: &str) {
    Sandbox::mounted("256M").sh(&format!(
        "cd mnt\n{before}\ncd ..; plait down; plait up --detach; plait fsck; cd mnt\n{after}"
    ));
}

#[test]
fn owners_modes_and_nanosecond_times_are_kept() {
    check(
        "touch f old; chown 12:34 f; chmod 4751 f; touch -m -d @1700000000.123456789 f; touch -a -d @5.000000001 f
         touch -d @-1000.5 old; mkdir d; chgrp 7 d; chmod 2775 d; mkdir d/sub",
        "is \"$(stat -c '%u %g %a %.9Y %.9X' f)\" '12 34 4751 1700000000.123456789 5.000000001'
         is $(stat -c %.1Y old) -1000.5
         is \"$(stat -c '%g %a' d/sub)\" '7 2755'",
    );
}

#[test]
fn links_and_renames_keep_names_and_counts_right() {
    check(
        "echo one >a; ln a b; ln -s nowhere s; ln -s $(printf 'x%.0s' {1..4095}) long; mkdir -p d/e full/x; mkfifo p
         echo two >c; mv c a; mv d/e e; stat -c %i b >inode; mv b d/b; echo no >n; mv -n n a || true",
        "is \"$(cat a d/b)\" $'two\\none'; is $(stat -c %i d/b) $(cat inode)
         is \"$(stat -c %h d/b d . | xargs)\" '1 2 5'; is $(readlink s) nowhere; is $(readlink long | wc -c) 4096; test -p p
         fails 'not empty' rmdir full; fails 'not empty' mv -T e full; fails 'Is a directory' unlink e
         fails 'too long' touch $(printf 'x%.0s' {1..256}); fails 'exists' mkdir e",
    );
}

#[test]
fn truncation_and_holes_read_as_on_a_local_disk() {
    let edit = "for f in f ../local; do
            cp ../data $f
            for size in 4194305 9000000 65537 5000000 100 70000; do
                truncate -s $size $f
                printf mark | dd of=$f bs=1 seek=$((size + 5000)) conv=notrunc status=none
                sha256sum <$f >>$f.sums
            done
        done";
    check(
        &format!(
            "head -c 9M /dev/urandom >../data; {edit}; truncate -s 1T sparse; echo end >>sparse"
        ),
        "cmp f ../local; cmp f.sums ../local.sums; is $(tail -c 4 sparse) end; (($(stat -c %b sparse) < 10000))",
    );
}

#[test]
fn a_large_directory_lists_every_name_whatever_its_bytes() {
    check(
        r"mkdir d ../d; for d in d ../d; do (cd $d; seq 2000 | xargs touch; touch $'\xff\n\e[0m' $(printf 'n%.0s' {1..255})); done",
        "cmp <(ls -ab d) <(ls -ab ../d); rm -r d",
    );
}

#[test]
fn other_users_get_what_permissions_allow() {
    check(
        "echo open >open; echo secret >secret; chmod 600 secret; mkdir -m 1777 tmp",
        "nobody() { setpriv --reuid 65534 --regid 65534 --clear-groups \"$@\"; }
         is $(nobody cat $PWD/open) open; fails 'Permission denied' nobody cat secret; fails 'Permission denied' nobody touch new
         nobody touch tmp/mine; is $(stat -c %u tmp/mine) 65534
         fails 'Permission denied' nobody cat ../plait-data/key; fails 'Permission denied' nobody cat ../plait-data/disk-0.img",
    );
}

#[test]
fn statfs_follows_the_space_in_use() {
    check(
        "stat -f -c %a . >../free; head -c 40M /dev/urandom >f",
        "used=$(($(cat ../free) - $(stat -f -c %a .))); ((used >= 10240 && used < 10560)); is \"$(stat -f -c '%S %l' .)\" '4096 255'",
    );
}

#[test]
fn what_is_removed_while_in_use_lives_until_it_is_let_go() {
    check(
        "mkfifo p; exec 7<>p; rm p; echo hi >&7; is $(head -n 1 <&7) hi; is $(stat -L -c %h /dev/fd/7) 0; exec 7<&-
         mkdir d; (cd d; rmdir ../d; is $(stat -c %h .) 0; fails 'No such file' touch f; plait --cluster $OLDPWD/../plait-data fsck)
         until (($(stat -f -c '%c - %d' .) == 1)); do sleep 0.02; done",
        "is \"$(ls -A)\" ''",
    );
}

#[test]
fn a_name_that_is_forever_being_replaced_can_always_be_opened() {
    check(
        "echo text >name
         replace() { for _ in {1..150}; do echo text >new$1; mv new$1 name; done; touch ../done$1; }
         replace 1 & replace 2 & replace 3 &
         until [[ -e ../done1 && -e ../done2 && -e ../done3 ]]; do read -r line <name; is $line text; done",
        "is $(ls -A) name",
    );
}
