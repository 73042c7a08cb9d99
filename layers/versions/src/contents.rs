//! Whether two versions of a file have the same bytes.

use futures_util::future::try_join;
use plait_model::FsError;
use plait_runtime::Pending;

use crate::parts::{Rows, Run};
use crate::{Located, Reader};

/// Reads no data that the two share.
pub fn same_bytes<'a>(files: [(&'a Reader, &'a Located); 2]) -> Pending<'a, Result<bool, FsError>> {
    Box::pin(async move {
        if files[0].1.inode.size != files[1].1.inode.size {
            return Ok(false);
        }
        let mut rows = Rows::of(files.map(Some))?;
        while let Some(row) = rows.next().await? {
            for pages in row.changes(0, 1).await?.iter().flat_map(Run::pieces) {
                let (one, other) = try_join(row.read(0, &pages), row.read(1, &pages)).await?;
                if one != other {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    })
}
