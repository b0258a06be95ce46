//! The one segment that is being written.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Write};
use std::os::unix::fs::{FileExt, MetadataExt};

use super::folder::{self, DATA, Folder, INDEX, row_offset};
use super::format::{Entry, HEADER, ROW_BYTES, Record, Slot};

/// A pair of files open for appending. After a failed append it must not be written again.
pub struct Segment {
    pub id: u32,
    data: File,
    index: File,
    data_bytes: u32,
    rows: u32,
}

impl Segment {
    pub fn create(folder: &Folder, id: u32) -> io::Result<Self> {
        // Operators do empty a cache by deleting its folder.
        folder::create(folder.path())?;
        let create = |extension| {
            let mut file = File::create_new(folder.file(id, extension))?;
            file.write_all(&HEADER).map(|()| file)
        };
        let (data, index) = (create(DATA)?, create(INDEX)?);
        Ok(Self { id, data, index, data_bytes: ROW_BYTES as u32, rows: 0 })
    }

    /// Writes the records and then their rows, so that no row precedes its record.
    pub fn append(&mut self, records: &[Record]) -> io::Result<Vec<Entry>> {
        let (mut offset, mut row) = (self.data_bytes, self.rows);
        let mut entries = Vec::with_capacity(records.len());
        for record @ &Record { key, digest, .. } in records {
            let (slot, length) = (Slot { segment: self.id, row }, record.length() as u32);
            entries.push(Entry { key, slot, offset, length, digest });
            (offset, row) = (offset + length, row + 1);
        }
        let pieces = records.iter().flat_map(|record| [&record.front[..], &record.body]);
        write_all(&self.data, &mut pieces.map(IoSlice::new).collect::<Vec<_>>())?;
        let rows: Vec<_> = entries.iter().map(|entry| entry.to_row()).collect();
        self.index.write_all_at(rows.as_flattened(), row_offset(self.rows))?;
        (self.data_bytes, self.rows) = (offset, row);
        Ok(entries)
    }

    /// Cuts off whatever a failed append left.
    pub fn roll_back(&self) -> io::Result<()> {
        self.index.set_len(row_offset(self.rows))?;
        self.data.set_len(self.data_bytes.into())
    }

    /// The size of both files.
    pub fn bytes(&self) -> u64 {
        u64::from(self.data_bytes) + row_offset(self.rows)
    }

    /// Whether both files are still in the folder.
    pub fn is_linked(&self) -> bool {
        [&self.data, &self.index].iter().all(|file| file.metadata().is_ok_and(|it| it.nlink() > 0))
    }
}

fn write_all(mut file: &File, mut pieces: &mut [IoSlice]) -> io::Result<()> {
    while !pieces.is_empty() {
        match file.write_vectored(pieces) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut pieces, written),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
