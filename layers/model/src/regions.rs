//! The stripes of a file that its writer may be changing, and whose copies may therefore differ.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::StripeIndex;

const REGIONS_MAX: usize = 4;
/// A region starts and ends at a multiple of this many stripes, so that it seldom has to grow.
const GRAIN: u64 = 16;

/// A few ranges of stripes, in order. With one too many, the two that are closest are joined.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Regions([(u64, u64); REGIONS_MAX]);

impl Regions {
    fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().map(|&(start, end)| start..end).filter(|range| !range.is_empty())
    }

    fn of(ranges: impl IntoIterator<Item = Range<u64>>) -> Self {
        let mut regions = Self::default();
        regions.0.iter_mut().zip(ranges).for_each(|(slot, range)| *slot = (range.start, range.end));
        regions
    }

    pub fn is_empty(&self) -> bool {
        self.first().is_none()
    }

    pub fn first(&self) -> Option<Range<StripeIndex>> {
        self.ranges().next().map(|range| StripeIndex(range.start)..StripeIndex(range.end))
    }

    pub fn contains(&self, index: StripeIndex) -> bool {
        self.ranges().any(|range| range.contains(&index.0))
    }

    pub fn add(&mut self, index: StripeIndex) {
        if self.contains(index) {
            return;
        }
        let start = index.0 / GRAIN * GRAIN;
        let mut ranges: Vec<_> =
            self.ranges().chain(std::iter::once(start..start + GRAIN)).collect();
        ranges.sort_by_key(|range| range.start);
        let gaps = ranges.windows(2).map(|pair| pair[1].start.saturating_sub(pair[0].end));
        if let Some((gap, at)) = gaps.zip(0..).min()
            && (gap == 0 || ranges.len() > REGIONS_MAX)
        {
            ranges[at].end = ranges.remove(at + 1).end.max(ranges[at].end);
        }
        *self = Self::of(ranges);
    }

    /// Takes out all before `end`.
    pub fn clear_before(&mut self, end: StripeIndex) {
        let rest = self.ranges().map(|range| range.start.max(end.0)..range.end);
        *self = Self::of(rest.filter(|range| !range.is_empty()).collect::<Vec<_>>());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn regions_cover_all_that_was_added_and_stay_small_while_they_can() {
        let (mut regions, added) = (Regions::default(), [5000, 3, 17, 900, 1 << 30, 2000, 40]);
        for (count, index) in added.into_iter().enumerate() {
            regions.add(StripeIndex(index));
            assert!(added[..=count].iter().all(|&index| regions.contains(StripeIndex(index))));
        }
        assert!(regions.ranges().eq([0..912, 2000..2016, 4992..5008, 1 << 30..(1 << 30) + 16]));
        regions.clear_before(StripeIndex(2001));
        assert_eq!(regions.first(), Some(StripeIndex(2001)..StripeIndex(2016)));
    }
}
