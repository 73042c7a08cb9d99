//! Sites on loopback: their commands, and what their mounts show.

use crate::partitioned::CHECK;
use crate::sandbox::Sandbox;

/// `found NAME OPTION...` makes a site, and `join NEW INVITER` has it join. `a` to `d` run commands.
const SITES: &str = r#"
    for name in a b c d; do eval "$name() { plait --cluster $name \"\$@\"; }"; done
    found() { $1 up --detach --size 256M --site "$@"; }
    join() { $2 site invite | $1 site join -; }
    peer() { $1 site list --json | jq -r --arg name $2 ".[] | select(.name == \$name) | $3"; }
"#;

fn with_sites(script: &str) {
    println!("{}", Sandbox::new().sh(&format!("{SITES}{script}")));
}

fn check_rows(style: &str) {
    with_sites(&format!(
        "found a --merge-style {style} --partitions 3; found b --merge-style {style}; join b a
        {CHECK} sites a/mnt --only every_row"
    ));
}

#[test]
fn every_conflict_between_sites_ends_as_the_follow_style_says() {
    check_rows("follow");
}

#[test]
fn every_conflict_between_sites_ends_as_the_split_style_says() {
    check_rows("split");
}

fn check_random_edits(style: &str) {
    with_sites(&format!(
        "for site in a b c d; do found $site --merge-style {style} --partitions 2; done
        join b a; join c b
        {CHECK} sites a/mnt --only random_edits"
    ));
}

#[test]
fn sites_that_follow_renames_end_identical() {
    check_random_edits("follow");
}

#[test]
fn sites_that_split_end_identical() {
    check_random_edits("split");
}

#[test]
fn a_cluster_becomes_a_site_and_each_command_says_what_it_cannot_do() {
    with_sites(
        r#"
        fails 'give it a name with --site' a up --policy owned; [[ ! -e a ]]
        fails 'KiB or more' a up --site a --site-bandwidth 1K
        fails 'cannot reach this one at 0.0.0.0:7' a up --site a --site-listen 0.0.0.0:7
        a up --detach --size 256M; some_files a/mnt/old
        fails 'is no site' a site list
        a down; a up --detach --site a
        is "$(a status --json | jq -r '.healthy, .site, .policy, (.processes[].role | select(. == "geo"))' | xargs)" 'true a merge geo'
        found b; echo own >b/mnt/own
        token=$(a site invite); [[ $token =~ ^plait-site-[-_[:alnum:]]+$ ]]
        fails 'damaged or cut short' b site join ${token%??}
        found c --policy owned; fails 'have --policy merge' c site join $token; c down
        b site join " $token "; b site sync
        diff -r a/mnt b/mnt; [[ -e a/mnt/own && -e b/mnt/old/large6 ]]
        found d; fails 'has been used' d site join $token; d down

        # A mapped page counts as written, and a mount that has cached a file sees its change.
        python3 -c '
import mmap, subprocess
with open("a/mnt/own", "r+b") as file, mmap.mmap(file.fileno(), 0) as page:
    page[:3] = b"new"
    subprocess.run("plait --cluster a site sync".split(), check=True)
    assert open("b/mnt/own").read() == "new\n"'
        ln -s 'no where' b/mnt/link; mkfifo b/mnt/fifo; echo hole | dd of=b/mnt/$'\e[2J\xff' bs=1M seek=9000 status=none
        soon '[[ -s a/mnt/$'"'\e[2J\xff'"' ]]'; a site sync
        is "$(readlink a/mnt/link) $(stat -c %F a/mnt/fifo) $(tail -c 5 a/mnt/?\[*)" 'no where fifo hole'
        rm a/mnt/?\[*

        b site pause; echo late >a/mnt/late
        fails 'cannot reach site b' a site sync
        fails 'is paused' b site sync
        fails --accept-loss a site remove b
        soon '(($(peer a b .lag_changes) > 0))'; is $(peer a b .state) away
        b down; fails 'is site b, which cannot be changed' b up --site c
        fails 'has --policy merge' b up --policy owned
        b up --detach; is $(peer b b .state) paused; [[ ! -e b/mnt/late ]]
        b site resume; soon '[[ -e b/mnt/late ]]'
        a site verify --json | jq -e '.differences == [] and .inodes > 10'
        fails 'there is no site c' a site remove c
        a site remove b; is "$(a site list --json | jq -r '.[].name')" a
        a fsck; b fsck
        "#,
    );
}

#[test]
fn mounts_write_through_the_owner_and_keep_what_has_been_pulled() {
    with_sites(
        r#"
        a up --detach --size 256M; some_files files; cp -r files a/mnt/; a down
        a up --detach --site a --policy owned; found b --policy owned --partitions 2; join b a; b site sync
        is "$(ls b/mnt | xargs)" 'a b'
        diff -r files b/mnt/a/files
        fails 'Permission denied' mkdir b/mnt/top

        mkdir b/mnt/a/guest; echo one >b/mnt/a/guest/f; echo two >>b/mnt/a/files/d/small1
        is "$(cat b/mnt/a/files/d/small1 | xargs)" '1 two'; is "$(cat a/mnt/a/files/d/small1 | xargs)" '1 two'
        mv b/mnt/a/files/d b/mnt/b/moved; b site sync
        is "$(cat a/mnt/a/guest/f a/mnt/b/moved/small2 | xargs)" 'one 2'

        b site evict /a; b token create --read-only --path /a/files >token
        b get --token "$(cat token)" /large4 fetched; cmp files/large4 fetched
        b site pull b/mnt/a/files/large6; a site pause
        cmp files/large6 b/mnt/a/files/large6
        fails 'Host is down' cat b/mnt/a/files/large5
        fails 'Host is down' touch b/mnt/a/new
        fails 'site a owns that' b site pull /a
        echo offline >b/mnt/a/guest/g; is "$(ls b/mnt/a/files | wc -l)" 6

        a site resume; echo changed >a/mnt/a/files/large6; b site sync
        is "$(cat b/mnt/a/files/large6 a/mnt/a/guest/g | xargs)" 'changed offline'
        b site remove a; a down
        cmp files/large5 b/mnt/a/files/large5; touch b/mnt/a/new; b fsck
        "#,
    );
}

#[test]
fn a_folder_that_is_put_back_is_noticed_while_the_peer_that_knows_is_away() {
    with_sites(
        r#"
        found a; found b; found c; join b a; join c a; a site sync
        c site pause; a down; a up --detach; echo kept >a/mnt/kept; soon '[[ -e b/mnt/kept ]]'
        is $(peer a a .restores) 0
        a down; cp -a a copy; a up --detach
        echo lost >a/mnt/lost; soon '[[ -e b/mnt/lost ]]'; b site pause
        a down; rm -r a; sleep 3; cp -a copy a; rm -r copy; a up --detach; c site resume
        echo new >a/mnt/new; soon '[[ -e c/mnt/new ]]'
        b site resume; b site sync
        is "$(cat a/mnt/* | xargs) $(peer b a .restores)" 'kept lost new 1'; b site verify
        "#,
    );
}
