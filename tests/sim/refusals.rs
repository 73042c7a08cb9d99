//! A server checks what a client sends, and takes no client's word for its leases or IDs.

use plait_client::{
    AttributeChanges, FsError, InodeId, NewKind, PartitionId, SetTime, Timestamp, XattrMode,
};
use plait_model::{
    Answer, Attach, Change, Deferred, Edit, Level, Profile, Refusal, Request, Sequence,
    StripeIndex, Ticket, Work,
};

use crate::world::{World, contents, in_root, new_file, node, problems};

#[test]
fn bad_requests_are_refused_and_change_nothing() {
    World::run(1, 2, async |world| {
        let client = world.client().await;
        let file = new_file(&client, in_root("f"), "text".into()).await.id();
        let (link, invalid) = (world.link(0), FsError::Invalid);
        let call = async |request| link.call(request).await.unwrap().outcome;
        let defer = |work| {
            Request::Deferred(
                Default::default(),
                vec![Deferred { sequence: Sequence(1), time: Timestamp::default(), work }],
            )
        };
        let write = |bytes, head: &'static str| {
            defer(Work::Edit(file, Edit::Write { bytes, head: head.into() }))
        };
        assert_eq!(call(Request::Lookup(in_root("f"))).await, Err(Refusal::Unattached));
        let attach = Attach {
            profile: Profile::default(),
            era: None,
            leases: vec![(file, Level::Exclusive)],
            locks: Vec::new(),
        };
        call(Request::Attach(attach)).await.unwrap();
        assert_eq!(
            call(write(0..1, "x")).await,
            Err(Refusal::Failed(FsError::Evicted)),
            "it has no lease"
        );

        for inode in [file, InodeId::ROOT] {
            call(Request::Acquire { inode, need: Level::Exclusive, wish: Level::None })
                .await
                .unwrap();
        }
        let Ok(Answer::Pool(pool)) = call(Request::Pool).await else { panic!() };
        let change = |slot, change| Request::Change {
            ticket: Ticket { slot, sequence: 1, tag: None },
            change,
            hasty: false,
        };
        let create = |kind| Change::Create(in_root("new"), node(kind));
        let edit = |changes| defer(Work::Edit(file, Edit::Attributes(changes)));
        let xattr = |name: Vec<u8>, length| {
            defer(Work::Edit(
                file,
                Edit::Xattr {
                    name: name.into(),
                    value: Some(vec![0; length].into()),
                    mode: XattrMode::Either,
                },
            ))
        };
        let bad_time = Some(SetTime::To(Timestamp { seconds: 0, nanos: u32::MAX }));
        let rows = [
            (change(255, create(NewKind::File)), invalid.clone()),
            (change(0, create(NewKind::Symlink(vec![b'x'; 4096].into()))), FsError::NameTooLong),
            (change(0, create(NewKind::Symlink("a\0".into()))), invalid.clone()),
            (change(0, Change::Link(in_root("new"), InodeId::ROOT)), FsError::NotPermitted),
            (change(0, Change::Link(in_root("new"), InodeId(u64::MAX))), FsError::Stale),
            (change(1, Change::Migrate(file, PartitionId(2))), invalid.clone()),
            (defer(Work::Names(create(NewKind::File), Some(file))), invalid.clone()),
            (defer(Work::Names(create(NewKind::File), Some(InodeId(pool.0.end)))), invalid.clone()),
            (defer(Work::Names(Change::Migrate(file, PartitionId(1)), None)), invalid.clone()),
            (write(0..2, "x"), invalid.clone()),
            (write(65_535..65_537, "x"), invalid.clone()),
            (write(1 << 30..(1 << 30) + 1, ""), invalid.clone()),
            (write(u64::MAX - 1..u64::MAX, ""), FsError::TooLarge),
            (Request::Map(file, StripeIndex(u64::MAX), None), FsError::TooLarge),
            (
                edit(AttributeChanges { size: Some(u64::MAX), ..Default::default() }),
                FsError::TooLarge,
            ),
            (edit(AttributeChanges { modified: bad_time, ..Default::default() }), invalid.clone()),
            (xattr("user.big".into(), 70_000), FsError::NoSpace),
            (xattr([&b"user."[..], &[b'x'; 251]].concat(), 1), FsError::AttributeNameTooLong),
            (xattr("system.other".into(), 1), FsError::NotSupported),
            (xattr("system.posix_acl_access".into(), 12), invalid),
        ];
        for (request, error) in rows {
            assert_eq!(call(request.clone()).await, Err(Refusal::Failed(error)), "{request:.200?}");
        }
        call(Request::Detach).await.unwrap();
        assert_eq!(contents(&client, in_root("f")).await, b"text");
        assert_eq!(
            (client.usage().await.unwrap().inodes, problems(&client).await),
            (2, Vec::new())
        );
    });
}
