//! Substrate's freeing-bump allocator, which the host runs on the guest's behalf.
//!
//! Sizes are rounded up to a power of two. A freed block goes on the list for its size and is never split or
//! merged; when that list is empty, the top of the heap moves up. Each block follows an 8-byte header in the
//! guest's memory, so the host keeps a fixed amount of state and trusts no header.

const HEADER_BYTES: u32 = 8;
const MIN_BLOCK_BYTES: u32 = 8;
/// Blocks of 8 bytes to 64 MiB.
const SIZE_CLASSES: usize = 24;
/// Set in the header of a block in use, whose low half is then its size class instead of the next free block.
const IN_USE: u64 = 1 << 32;
const END_OF_LIST: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum HeapError {
    #[error("an allocation of {0} bytes is too large")]
    TooLarge(usize),
    /// Nothing was changed: grow the memory and ask again.
    #[error("the heap needs a memory of {0} bytes, which is over the limit")]
    NeedsMemory(u64),
    #[error("address {0} is not that of an allocation")]
    NotAllocated(u32),
    #[error("a list of free blocks was overwritten")]
    Corrupt,
}

pub(crate) struct Allocator {
    top: u64,
    /// The header address of the first free block of each size class.
    free: [u32; SIZE_CLASSES],
}

impl Allocator {
    pub(crate) fn new(heap_base: u32) -> Self {
        Self {
            top: u64::from(heap_base).next_multiple_of(HEADER_BYTES.into()),
            free: [END_OF_LIST; SIZE_CLASSES],
        }
    }

    /// The end of the highest block so far.
    pub(crate) fn top(&self) -> u64 {
        self.top
    }

    pub(crate) fn allocate(&mut self, memory: &mut [u8], size: usize) -> Result<u32, HeapError> {
        let class = size.div_ceil(MIN_BLOCK_BYTES as usize).next_power_of_two().ilog2() as usize;
        if class >= SIZE_CLASSES {
            return Err(HeapError::TooLarge(size));
        }
        let span = u64::from(HEADER_BYTES + (MIN_BLOCK_BYTES << class));
        let reused = self.free[class] != END_OF_LIST;
        let start = if reused { self.free[class].into() } else { self.top };
        if start + span > memory.len().min(u32::MAX as usize) as u64 {
            return Err(if reused { HeapError::Corrupt } else { HeapError::NeedsMemory(start + span) });
        }
        let header = header_at(memory, start as u32).ok_or(HeapError::Corrupt)?;
        if reused {
            self.free[class] = u64::from_le_bytes(*header).try_into().map_err(|_| HeapError::Corrupt)?;
        } else {
            self.top += span;
        }
        *header = (IN_USE | class as u64).to_le_bytes();
        Ok(start as u32 + HEADER_BYTES)
    }

    pub(crate) fn free(&mut self, memory: &mut [u8], address: u32) -> Result<(), HeapError> {
        let error = HeapError::NotAllocated(address);
        let start = address.checked_sub(HEADER_BYTES).ok_or(error)?;
        let header = header_at(memory, start).ok_or(error)?;
        let class = usize::try_from(u64::from_le_bytes(*header) ^ IN_USE).map_err(|_| error)?;
        let first_free = self.free.get_mut(class).ok_or(error)?;
        *header = u64::from(std::mem::replace(first_free, start)).to_le_bytes();
        Ok(())
    }
}

fn header_at(memory: &mut [u8], start: u32) -> Option<&mut [u8; 8]> {
    memory.get_mut(start as usize..)?.first_chunk_mut()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_are_aligned_rounded_and_reused_last_freed_first() {
        let (mut heap, memory) = (Allocator::new(13), &mut [0; 256]);
        assert_eq!([1, 9, 8].map(|size| heap.allocate(memory, size).unwrap()), [24, 40, 64]);
        heap.free(memory, 24).unwrap();
        heap.free(memory, 64).unwrap();
        assert_eq!([0, 8, 8].map(|size| heap.allocate(memory, size).unwrap()), [64, 24, 80]);
        assert_eq!(heap.allocate(memory, 200), Err(HeapError::NeedsMemory(88 + 8 + 256)));
    }

    #[test]
    fn misuse_is_an_error() {
        let (mut heap, memory) = (Allocator::new(0), &mut [0; 64]);
        let address = heap.allocate(memory, 8).unwrap();
        heap.free(memory, address).unwrap();
        for address in [address, 0, 40, u32::MAX] {
            assert_eq!(heap.free(memory, address), Err(HeapError::NotAllocated(address)));
        }
        assert_eq!(heap.allocate(memory, usize::MAX), Err(HeapError::TooLarge(usize::MAX)));
        memory[..8].copy_from_slice(&1000u64.to_le_bytes());
        assert_eq!([8, 8].map(|size| heap.allocate(memory, size)), [Ok(address), Err(HeapError::Corrupt)]);
    }
}
