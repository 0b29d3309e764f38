//! Streaming decompression of gzip, zstd, lz4 and xz, in bounded memory.

use super::{damaged, peek};
use flate2::read::MultiGzDecoder;
use lzma_rust2::XzReader;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};
use std::io::{self, BufRead, BufReader, ErrorKind, Read};

/// The largest decompression window, in bytes. This is what `zstd --ultra -22` needs, and twice
/// what `xz -9` needs. gzip and lz4 cannot require this much.
const WINDOW_LIMIT: u32 = 128 << 20;

type Input = BufReader<Box<dyn Read>>;

/// Returns a reader that decompresses `input`. Uncompressed input is passed through.
pub(super) fn decompress(input: Box<dyn Read>) -> io::Result<Box<dyn Read>> {
    let (magic, input) = peek(input, 4)?;
    Ok(match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(input)),
        // A zstd frame, or a skippable frame before one.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => Box::new(Zstd::new(input)),
        // An lz4 frame, in the current or the legacy format.
        [0x04, 0x22, 0x4d, 0x18] | [0x02, 0x21, 0x4c, 0x18] => {
            Box::new(Lz4(lz4_flex::frame::FrameDecoder::new(BufReader::new(input))))
        }
        [0xfd, b'7', b'z', b'X'] => {
            let allows_multiple_streams = true;
            let limit_kib = WINDOW_LIMIT >> 10;
            let input = BufReader::new(input);
            Box::new(Xz(XzReader::new_mem_limit(input, allows_multiple_streams, limit_kib)))
        }
        _ => input,
    })
}

fn is_at_end(input: &mut Input) -> io::Result<bool> {
    Ok(input.fill_buf()?.is_empty())
}

fn memory_limit_error(command: &str) -> io::Error {
    let limit = WINDOW_LIMIT >> 20;
    io::Error::other(format!(
        "unpacking it takes over {limit} MiB of memory; unpack it with `{command}`"
    ))
}

struct Xz(XzReader<Input>);

impl Read for Xz {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            ErrorKind::OutOfMemory => memory_limit_error("xz -d"),
            ErrorKind::UnexpectedEof => error,
            _ => damaged(&format!("its xz data is damaged: {error}")),
        })
    }
}

struct Lz4(lz4_flex::frame::FrameDecoder<Input>);

impl Read for Lz4 {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            // The decoder returns 0 at the end of each lz4 frame, even if another frame follows.
            match self.0.read(buffer) {
                Ok(0) if !buffer.is_empty() && !is_at_end(self.0.get_mut())? => {}
                Err(error) if error.kind() != ErrorKind::UnexpectedEof => {
                    return Err(damaged(&format!("its lz4 data is damaged: {error}")));
                }
                done => return done,
            }
        }
    }
}

struct Zstd {
    input: Input,
    decoder: FrameDecoder,
    is_cut_short: bool,
}

impl Zstd {
    /// An empty last block and space for a checksum, for ending a truncated frame.
    const END_OF_FRAME: &[u8] = &[1, 0, 0, 0, 0, 0, 0];

    fn new(input: Box<dyn Read>) -> Self {
        let mut decoder = FrameDecoder::new();
        decoder.set_max_window_size(WINDOW_LIMIT.into());
        Self { input: BufReader::new(input), decoder, is_cut_short: false }
    }

    /// Decodes the next block, or starts the next frame.
    fn advance(&mut self) -> io::Result<()> {
        use FrameDecoderError::{ReadFrameHeaderError as Header, WindowSizeTooBig};
        let one_block = BlockDecodingStrategy::UptoBlocks(1);
        let is_between_frames = self.decoder.is_finished();
        let step = match is_between_frames {
            true => self.decoder.reset(&mut self.input),
            false => self.decoder.decode_blocks(&mut self.input, one_block).map(drop),
        };
        match step {
            Ok(()) => {}
            Err(Header(ReadFrameHeaderError::SkipFrame { length, .. })) => {
                io::copy(&mut self.input.by_ref().take(length.into()), &mut io::sink())?;
            }
            Err(WindowSizeTooBig { .. }) => return Err(memory_limit_error("zstd -d --long=31")),
            Err(_) if is_at_end(&mut self.input)? => {
                self.is_cut_short = true;
                // The decoder withholds a whole window of output until the frame ends, so end the
                // truncated frame artificially.
                if !is_between_frames {
                    let ended =
                        self.decoder.decode_blocks(Self::END_OF_FRAME, BlockDecodingStrategy::All);
                    ended.map_err(io::Error::other)?;
                }
            }
            Err(error) => return Err(damaged(&format!("its zstd data is damaged: {error}"))),
        }
        Ok(())
    }
}

impl Read for Zstd {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.decoder.can_collect() == 0 {
            if self.is_cut_short {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            let checksum = self.decoder.get_checksum_from_data();
            if checksum.is_some() && checksum != self.decoder.get_calculated_checksum() {
                return Err(damaged("its zstd data is damaged: the checksum is wrong"));
            }
            if self.decoder.is_finished() && is_at_end(&mut self.input)? {
                return Ok(0);
            }
            self.advance()?;
        }
        self.decoder.read(buffer)
    }
}
