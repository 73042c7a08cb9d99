//! Gives a staged file main's pages, but for those that a transaction has written.

use std::rc::Rc;

use plait_model::{BLOCK_BYTES, Blocks, FileState, FsError, Stripe, StripeIndex, keys};
use plait_netproto::node::{ObjectId, Op};
use plait_versions::{Located, Row, Rows, Run};

use super::Stage;
use crate::objects;
use crate::plan::portrait::{Album, Portrait};

const BASE: usize = 0;
const OWN: usize = 1;
const MAIN: usize = 2;

impl Stage<'_> {
    /// Returns the file's new state, and what makes its head.
    pub(super) async fn splice(
        &self,
        main: &Portrait,
        [base, own]: &[(&Album, Rc<Portrait>); 2],
        size: u64,
    ) -> Result<(FileState, Vec<Op>), FsError> {
        let files = [
            (&base.0.reader, &base.1.found),
            (&own.0.reader, &own.1.found),
            (&self.main.reader, &main.found),
        ];
        let (mut file, mut head) = (main.inode().file()?, Vec::new());
        file.blurred |= own.1.inode().file()?.blurred;
        let mut rows = Rows::of(files.map(Some))?;
        while let Some(row) = rows.next().await? {
            match row.index {
                None => head = self.splice_head(main, &mut file, &row).await?,
                Some(index) => self.splice_stripe(main, &mut file, (index, &row), size).await?,
            }
        }
        Ok((file, head))
    }

    async fn splice_head(
        &self,
        main: &Portrait,
        file: &mut FileState,
        row: &Row<3>,
    ) -> Result<Vec<Op>, FsError> {
        let (Located { id, at, .. }, runs) = (main.found.clone(), row.changes(BASE, OWN).await?);
        if runs.is_empty() {
            return Ok(Vec::new());
        }
        let (source, home) = (file.head_object(id), self.main.reader.shelf(at)?.group.id());
        self.retire(at, source, home, file.head);
        file.head = self.birth();
        let target = file.head_object(id);
        let mut ops =
            Vec::from_iter(row.parts[MAIN].as_ref().map(|_| Op::Clone { source, target }));
        for run in runs {
            let bits: u16 = run.pages.clone().map(|page| 1 << page).sum();
            file.head_blocks =
                if run.is_hole { file.head_blocks & !bits } else { file.head_blocks | bits };
            ops.push(carry(row, &run, target).await?);
        }
        Ok(ops)
    }

    async fn splice_stripe(
        &self,
        main: &Portrait,
        file: &mut FileState,
        (index, row): (StripeIndex, &Row<3>),
        size: u64,
    ) -> Result<(), FsError> {
        let (id, at, is_cut_off) = (main.found.id, main.found.at, index.bytes_within(size) == 0);
        if row.is_shared(BASE, OWN) && !is_cut_off {
            return Ok(());
        }
        let [_, own, old] =
            row.parts.each_ref().map(|part| part.as_ref().and_then(|part| part.stripe));
        // The stripe to start from, and the pages to be carried over to it.
        let (model, runs) = match row.is_shared(BASE, MAIN) {
            _ if is_cut_off => (None, Vec::new()),
            true => (own, Vec::new()),
            false => (old, row.changes(BASE, OWN).await?),
        };
        let blank = own
            .filter(|_| !runs.is_empty())
            .map(|own| Stripe { written: Blocks::default(), ..own });
        if let Some(old) = old {
            self.retire(at, old.object(id, index), old.group, old.born);
            file.stripes = file.stripes.saturating_sub(1);
            file.stripe_blocks = file.stripe_blocks.saturating_sub(old.written.count());
        }
        let Some(mut stripe) = model.or(blank) else {
            old.inspect(|_| self.put_raw(at, keys::stripe(id, index), None));
            return Ok(());
        };
        stripe.born = self.birth();
        for Run { pages, is_hole } in &runs {
            stripe.written.set(pages.start - row.origin()..pages.end - row.origin(), !is_hole);
        }
        file.stripes += 1;
        file.stripe_blocks += stripe.written.count();
        self.announce((id, at), [(index, stripe)]).await?;
        let (server, target) = (self.server(), stripe.object(id, index));
        if let Some(model) = model {
            let clone = Op::Clone { source: model.object(id, index), target };
            objects::insist(server, stripe.group, clone).await?;
        }
        for run in runs {
            for pages in run.pieces() {
                let op = carry(row, &Run { pages, ..run }, target).await?;
                objects::insist(server, stripe.group, op).await?;
            }
        }
        Ok(())
    }
}

/// What makes some pages of `object` as the transaction has them.
async fn carry(row: &Row<3>, run: &Run, object: ObjectId) -> Result<Op, FsError> {
    let bytes = run.bytes();
    let offset = bytes.start - row.origin() * BLOCK_BYTES;
    Ok(match run.is_hole {
        true => Op::Punch { object, offset, length: bytes.end - bytes.start },
        false => Op::Write { object, offset, data: row.read(OWN, &run.pages).await? },
    })
}
