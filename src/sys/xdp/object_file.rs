//! Writes a BPF program and its maps as an ELF file, which is the format that the loader takes.

use super::assembler::Assembler;
use object::write::{Object, Relocation, SectionId, Symbol, SymbolSection};
use object::{Architecture, BinaryFormat, Endianness, RelocationFlags, SectionKind, SymbolKind};

pub(super) const PROGRAM: &str = "mb2u";

#[derive(Clone, Copy)]
pub(super) enum MapKind {
    Hash = 1,
    Array = 2,
    Sockets = 17,
}

pub(super) struct MapDefinition {
    pub name: &'static str,
    pub kind: MapKind,
    pub key_len: u32,
    pub value_len: u32,
    pub max_entries: u32,
}

impl MapDefinition {
    pub fn array(name: &'static str, value_len: u32, max_entries: u32) -> Self {
        Self { name, kind: MapKind::Array, key_len: 4, value_len, max_entries }
    }
}

pub(super) fn write(program: &Assembler, maps: &[MapDefinition]) -> Vec<u8> {
    let mut file = Object::new(BinaryFormat::Elf, Architecture::Bpf, Endianness::default());
    let mut section = |name: &str, kind| file.add_section(Vec::new(), name.into(), kind);
    let text = section("xdp", SectionKind::Text);
    let definitions = section("maps", SectionKind::Data);
    // The loader declares the GPL if there is no license section. The BPF helpers used here do not require the GPL.
    let license = section("license", SectionKind::Data);
    file.append_section_data(license, b"none\0", 1);
    define(&mut file, text, PROGRAM, SymbolKind::Text, &program.code);
    for map in maps {
        let fields = [map.kind as u32, map.key_len, map.value_len, map.max_entries, 0];
        let fields = fields.map(u32::to_ne_bytes);
        let symbol =
            define(&mut file, definitions, map.name, SymbolKind::Data, fields.as_flattened());
        for &(offset, _) in program.map_uses.iter().filter(|(_, name)| *name == map.name) {
            let flags = RelocationFlags::Elf { r_type: object::elf::R_BPF_64_64 };
            file.add_relocation(
                text,
                Relocation { offset: offset as u64, symbol, addend: 0, flags },
            )
            .expect("BPF has this relocation");
        }
    }
    file.write().expect("the file is well formed")
}

fn define(
    file: &mut Object,
    section: SectionId,
    name: &str,
    kind: SymbolKind,
    contents: &[u8],
) -> object::write::SymbolId {
    let value = file.append_section_data(section, contents, 8);
    file.add_symbol(Symbol {
        name: name.into(),
        value,
        size: contents.len() as u64,
        kind,
        scope: object::SymbolScope::Dynamic,
        weak: false,
        section: SymbolSection::Section(section),
        flags: object::SymbolFlags::None,
    })
}
