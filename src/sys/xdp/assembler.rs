//! An assembler for the few BPF instructions that the XDP programs need (RFC 9669).

pub(super) const INSTRUCTION_LEN: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Register(pub u8);

#[derive(Clone, Copy)]
pub(super) enum Operand {
    Register(Register),
    Number(i32),
}

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self::Register(register)
    }
}

impl From<i32> for Operand {
    fn from(number: i32) -> Self {
        Self::Number(number)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Size {
    U8 = 0x10,
    U16 = 0x08,
    U32 = 0x00,
    U64 = 0x18,
}

/// Comparisons are unsigned.
#[derive(Clone, Copy)]
pub(super) enum Condition {
    Equal = 0x10,
    Above = 0x20,
    SharesABit = 0x40,
    Differs = 0x50,
}

/// A jump target. Only forward jumps are possible.
#[derive(Clone, Copy)]
pub(super) struct Label(usize);

#[derive(Default)]
pub(super) struct Assembler {
    pub code: Vec<u8>,
    /// The offset of each instruction that loads a map, and the name of the map.
    pub map_uses: Vec<(usize, &'static str)>,
    /// For each label, the offsets of the jumps to it.
    jumps: Vec<Vec<usize>>,
}

impl Assembler {
    fn emit(&mut self, opcode: u8, target: Register, source: Register, offset: i16, number: i32) {
        let (low, high) =
            if cfg!(target_endian = "little") { (target, source) } else { (source, target) };
        self.code.extend([opcode, high.0 << 4 | low.0]);
        self.code.extend(offset.to_ne_bytes());
        self.code.extend(number.to_ne_bytes());
    }

    /// Emits an instruction whose second operand is a register or a constant.
    fn operate(&mut self, opcode: u8, target: Register, operand: Operand) {
        match operand {
            Operand::Register(source) => self.emit(opcode | 0x08, target, source, 0, 0),
            Operand::Number(number) => self.emit(opcode, target, Register(0), 0, number),
        }
    }

    pub fn set(&mut self, target: Register, value: impl Into<Operand>) {
        self.operate(0xb7, target, value.into());
    }

    pub fn set_to_sum(&mut self, target: Register, base: Register, offset: i32) {
        self.set(target, base);
        self.add(target, offset);
    }

    pub fn add(&mut self, target: Register, value: impl Into<Operand>) {
        self.operate(0x07, target, value.into());
    }

    /// Emits a 64-bit load, which takes two instructions. The loader fills in the map.
    pub fn set_to_map(&mut self, target: Register, map: &'static str) {
        self.map_uses.push((self.code.len(), map));
        self.emit(0x18, target, Register(0), 0, 0);
        self.emit(0, Register(0), Register(0), 0, 0);
    }

    pub fn load(&mut self, size: Size, target: Register, base: Register, offset: i16) {
        self.emit(0x61 | size as u8, target, base, offset, 0);
    }

    pub fn load_big_endian_u16(&mut self, target: Register, base: Register, offset: i16) {
        self.load(Size::U16, target, base, offset);
        self.emit(0xdc, target, Register(0), 0, 16);
    }

    pub fn store(&mut self, size: Size, base: Register, offset: i16, value: impl Into<Operand>) {
        match value.into() {
            Operand::Register(source) => self.emit(0x63 | size as u8, base, source, offset, 0),
            Operand::Number(number) => {
                self.emit(0x62 | size as u8, base, Register(0), offset, number)
            }
        }
    }

    pub fn call(&mut self, helper: i32) {
        self.operate(0x85, Register(0), helper.into());
    }

    pub fn exit_with(&mut self, verdict: i32) {
        self.set(Register(0), verdict);
        self.operate(0x95, Register(0), 0.into());
    }

    pub fn label(&mut self) -> Label {
        self.jumps.push(Vec::new());
        Label(self.jumps.len() - 1)
    }

    pub fn jump_if(
        &mut self,
        left: Register,
        condition: Condition,
        right: impl Into<Operand>,
        to: Label,
    ) {
        self.jumps[to.0].push(self.code.len());
        self.operate(0x05 | condition as u8, left, right.into());
    }

    /// Makes the next instruction the target of the jumps to `label`. All those jumps must already have been emitted.
    pub fn place(&mut self, label: Label) {
        for &jump in &self.jumps[label.0] {
            let skipped = ((self.code.len() - jump) / INSTRUCTION_LEN - 1) as i16;
            self.code[jump + 2..jump + 4].copy_from_slice(&skipped.to_ne_bytes());
        }
    }
}
