//! Whether two versions of a file have the same bytes.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::try_join;
use plait_cluster::Mirror;
use plait_model::{FsError, HEAD_BYTES, StripeIndex};
use plait_netproto::node::{CallError, NodeError, ObjectId};
use plait_runtime::Pending;

use crate::{Located, Reader};

const STRIPES_PER_PAGE: u32 = 64;
const READ_BYTES: u64 = 256 << 10;

/// Where a part of a file is, unless it is a hole.
type Part = Option<(Mirror, ObjectId)>;

/// Reads no data that the two share.
pub fn same_bytes<'a>(files: [(&'a Reader, &'a Located); 2]) -> Pending<'a, Result<bool, FsError>> {
    Box::pin(async move {
        let [size, other] = files.map(|(_, file)| file.inode.size);
        let head = |(reader, file): (&Reader, &Located)| -> Result<Part, FsError> {
            let state = file.inode.file()?;
            let group = reader.shelf(file.at)?.group;
            Ok((state.head_blocks != 0).then(|| (group, state.head_object(file.id))))
        };
        if size != other
            || !same_parts([head(files[0])?, head(files[1])?], size.min(HEAD_BYTES)).await?
        {
            return Ok(false);
        }
        let mut next = Some(StripeIndex(0));
        while let Some(first) = next.take() {
            let mut parts = BTreeMap::<_, [Part; 2]>::new();
            for (side, (reader, file)) in files.into_iter().enumerate() {
                let page = reader.stripes(file, first, STRIPES_PER_PAGE).await?;
                let end = page
                    .get(STRIPES_PER_PAGE as usize - 1)
                    .map(|(last, _)| StripeIndex(last.0 + 1));
                next = next.into_iter().chain(end).min();
                for (index, stripe) in page {
                    let part = (reader.groups.get(stripe.group), stripe.object(file.id, index));
                    parts.entry(index).or_default()[side] = Some(part);
                }
            }
            for (index, parts) in
                parts.into_iter().filter(|(index, _)| next.is_none_or(|end| *index < end))
            {
                if !same_parts(parts, index.bytes_within(size)).await? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    })
}

async fn same_parts([one, other]: [Part; 2], length: u64) -> Result<bool, FsError> {
    // Blocks that one write has made are the same wherever they are.
    let spans = async |part: &Part| match part {
        Some((group, object)) => {
            Ok::<_, FsError>(group.outline(*object).await?.map(|outline| outline.spans))
        }
        None => Ok(None),
    };
    let (ours, theirs) = try_join(spans(&one), spans(&other)).await?;
    if ours == theirs {
        return Ok(true);
    }
    for offset in (0..length).step_by(READ_BYTES as usize) {
        let length = READ_BYTES.min(length - offset) as u32;
        let (ours, theirs) =
            try_join(read(&one, offset, length), read(&other, offset, length)).await?;
        if ours != theirs {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Without the zeros at its end, which an object need not hold.
async fn read(part: &Part, offset: u64, length: u32) -> Result<Bytes, FsError> {
    let Some((group, object)) = part else { return Ok(Bytes::new()) };
    let data = match group.read(*object, offset, length).await {
        Err(CallError::Node(NodeError::NoSuchObject)) => Bytes::new(),
        data => data?,
    };
    Ok(data.slice(..data.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)))
}
