//! Where a command's files come from, and where its remarks on them go.

use crate::failure::{Failure, tell};
use bytes::Bytes;
use lossfold_files::{Input, Meter, Options, Reader, Remarks};
use lossfold_run::Quoted;
use std::cell::RefCell;
use std::path::Path;

pub enum Files {
    /// This machine's, with the remarks on standard error.
    Own,
    /// Those of an HTTP request, by their names. It can reach no other.
    Sent { files: Vec<(String, Bytes)>, meter: Meter, remarks: RefCell<Remarks> },
}

impl Files {
    pub fn open(&self, path: &Path) -> Result<Input, Failure> {
        let Self::Sent { files, .. } = self else { return Ok(Input::open(path)?) };
        let name = path.file_name().unwrap_or(path.as_os_str()).to_string_lossy();
        let (name, bytes) = files.iter().find(|file| file.0 == name).ok_or_else(|| {
            let remedy = "send it as a part of multipart/form-data that is named file, under that file name";
            Failure::bad_input(format!("{}: the request has no such file; {remedy}", Quoted(&name)))
        })?;
        Ok(Input::new(name, bytes.to_vec()))
    }

    /// What `read` makes of a file, if one is given.
    pub fn read<T>(
        &self,
        path: Option<&Path>,
        read: impl FnOnce(&Input) -> Result<T, lossfold_files::Error>,
    ) -> Result<Option<T>, Failure> {
        path.map(|path| Ok(read(&self.open(path)?)?)).transpose()
    }

    pub fn reader(&self, options: Options) -> Reader {
        match self {
            Self::Own => lossfold_service::reader(options),
            Self::Sent { meter, .. } => lossfold_service::reader(options).with_meter(meter.clone()),
        }
    }

    /// Tells the user how the files were read, and returns those lines.
    pub fn finish(&self, reader: Reader) -> Result<Vec<String>, Failure> {
        Ok(self.tell_new(reader.finish()?, &[]))
    }

    /// Tells the user those of the remarks that have not been `told`, and returns them.
    pub fn tell_new(&self, mut new: Remarks, told: &[String]) -> Vec<String> {
        [&mut new.notes, &mut new.warnings]
            .into_iter()
            .for_each(|lines| lines.retain(|line| !told.contains(line)));
        match self {
            Self::Own => {
                new.notes.iter().for_each(|line| tell("note", line));
                new.warnings.iter().for_each(|line| tell("warning", line));
            }
            Self::Sent { remarks, .. } => {
                remarks.borrow_mut().notes.extend_from_slice(&new.notes);
                remarks.borrow_mut().warnings.extend_from_slice(&new.warnings);
            }
        }
        [new.notes, new.warnings].concat()
    }

    /// Those that it has kept.
    pub fn remarks(self) -> Remarks {
        if let Self::Sent { remarks, .. } = self { remarks.into_inner() } else { Remarks::default() }
    }
}
