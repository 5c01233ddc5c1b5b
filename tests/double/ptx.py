"""Translates the PTX that gpuq's kernels compile to into C++. Any other instruction is an error, not a guess."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from itertools import count
from pathlib import Path

from gpuq.backends.compiler import cache_folder

PRELUDE = Path(__file__).with_name("warp.h").read_text()
PRELUDE += """
#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
// Macros, not templates, and a function for each label: a large kernel then compiles in seconds, not minutes.
#define read_double(r) __builtin_bit_cast(double, (Register)(r))
#define read_float(r) __builtin_bit_cast(float, (uint32_t)(r))
#define read_bool(r) ((bool)((r) & 1))
#define held_double(v) __builtin_bit_cast(Register, (double)(v))
#define held_float(v) __builtin_bit_cast(uint32_t, (float)(v))
#define held_bool(v) ((bool)(v))
#define at(T, address) (*(T*)(address))
template <class T> static inline T saturated(double x) {
  using Limits = std::numeric_limits<T>;
  return x != x ? 0 : x >= (double)Limits::max() ? Limits::max() : x <= (double)Limits::min() ? Limits::min() : (T)x;
}
template <class T> static inline T field(T word, unsigned from, unsigned length) {
  return length ? (T)(word << (8 * sizeof(T) - from - length)) >> (8 * sizeof(T) - length) : 0;
}
template <class T> static inline T inserted(T part, T word, unsigned from, unsigned length) {
  const T mask = (length >= 8 * sizeof(T) ? ~T{0} : (T{1} << length) - 1) << from;
  return (word & ~mask) | (part << from & mask);
}
static inline uint32_t permute(uint32_t low, uint32_t high, uint32_t order) {
  uint64_t bytes = (uint64_t)high << 32 | low;
  uint32_t out = 0;
  for (int i = 0; i < 4; ++i, order >>= 4) {
    uint8_t byte = bytes >> 8 * (order & 7);
    out |= (uint32_t)(order & 8 ? (byte & 128 ? 255 : 0) : byte) << 8 * i;
  }
  return out;
}
"""
PRELUDE += "".join(
    f"#define read_{kind}(r) (({kind})(r))\n#define held_{kind}(v) ((uint{bits}_t)(v))\n"
    for bits in (8, 16, 32, 64)
    for kind in (f"int{bits}_t", f"uint{bits}_t")
)
TYPES = {"f64": "double", "f32": "float", "pred": "bool"} | {
    f"{letter}{bits}": f"{'int' if letter == 's' else 'uint'}{bits}_t" for letter in "bsu" for bits in (8, 16, 32, 64)
}
REALS = ("double", "float")
BINARY = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
ROUNDINGS = {"rmi": "floor", "rpi": "ceil", "rzi": "trunc", "rni": "nearbyint"}


def name_of(word):
    return re.sub(r"\W", "_", word)


def bits_of(operand):
    if operand.startswith(("0d", "0f")):
        return f"0x{operand[2:]}ull"
    return f"(Register)({operand.rstrip('U')}ull)" if re.match(r"-?\d", operand) else name_of(operand)


def members(operand):
    return [part.strip() for part in operand.strip("{}").split(",")]


def address_of(operand):
    base, _, offset = operand.strip("[]").partition("+")
    return f"({bits_of(base)} + ({offset or 0}))"


def memory_access(verb, kind, operands):
    if verb in ("add", "exch"):
        return (
            f"Register base = {address_of(operands[1])}; {kind} old = at({kind}, base); at({kind}, base) = "
            f"{'old + ' * (verb == 'add')}read_{kind}({bits_of(operands[2])}); "
            f"{name_of(operands[0])} = held_{kind}(old);"
        )
    place, registers = (operands[1], operands[0]) if verb == "ld" else operands
    lines = [f"Register base = {address_of(place)};"]
    for index, register in enumerate(members(registers)):
        where = f"base + {index} * sizeof({kind})"
        if verb == "st":
            lines.append(f"at({kind}, {where}) = read_{kind}({bits_of(register)});")
        elif register != "_":  # integers extend by their own sign
            lines.append(f"{name_of(register)} = {f'held_{kind}' * (kind in REALS)}(at({kind}, {where}));")
    return " ".join(lines)


def packing(operands, width):
    if operands[0].startswith("{"):
        parts = members(operands[0])
        size = width // len(parts)
        return " ".join(
            f"{name_of(p)} = {bits_of(operands[1])} >> {i * size} & {2**size - 1}ull;"
            for i, p in enumerate(parts)
            if p != "_"
        )
    parts = members(operands[1])
    size = width // len(parts)
    return (
        f"{name_of(operands[0])} = "
        + " | ".join(f"({bits_of(p)} & {2**size - 1}ull) << {i * size}" for i, p in enumerate(parts))
        + ";"
    )


def expression(verb, options, kind, width, a, b, c, operands):
    """The result's type and value."""
    real = kind in REALS
    if verb in ("mov", "cvta"):
        return kind, a
    if verb == "cvt":
        rounding = next((ROUNDINGS[option] for option in options if option in ROUNDINGS), "")
        target = TYPES[options[-2]]
        return target, f"{f'saturated<{target}>' * (real and target not in REALS)}({rounding}({a}))"
    if verb == "mul" and "hi" in options:
        return kind, f"({'' if kind.startswith('int') else 'unsigned '}__int128){a} * {b} >> {width}"
    if verb == "shf" and "wrap" in options:
        joined = f"((uint64_t){b} << 32 | {a})"
        return kind, f"{joined} << ({c} & 31) >> 32" if "l" in options else f"{joined} >> ({c} & 31)"
    if verb == "setp" and options[:-1] in (["nan"], ["num"]):
        return "bool", f"{'!' * (options[0] == 'num')}std::isunordered({a}, {b})"
    if verb in ("mul", "mad") and "wide" in options:
        wide = kind.replace(str(width), str(2 * width))
        return wide, f"({wide}){a} * {b}" + (f" + read_{wide}({bits_of(operands[3])})" if verb == "mad" else "")
    if verb == "setp" and len(options) == 2:
        relation, unordered = f"{a} {RELATIONS[options[0][:2]]} {b}", f"std::isunordered({a}, {b})"
        return "bool", relation if not real else f"{unordered} || {relation}" if options[0].endswith(
            "u"
        ) else f"!{unordered} && {relation}"
    if set(options[:-1]) - {"rn", "lo"}:
        raise KeyError(verb)
    if verb in BINARY:
        return kind, f"{a} {BINARY[verb]} {b}"
    if verb in ("shl", "shr"):
        count = f"read_uint32_t({bits_of(operands[2])})"
        flushed = f"{a} >> {width - 1}" if verb == "shr" and kind.startswith("int") else "0"
        return kind, f"{count} >= {width} ? {flushed} : {a} {'<<' if verb == 'shl' else '>>'} {count}"
    return kind, {
        "mad": f"{a} * {b} + {c}",
        "fma": f"std::fma({a}, {b}, {c})",
        "neg": f"-{a}",
        "abs": f"std::abs({a})",
        "not": f"{'!' if kind == 'bool' else '~'}{a}",
        "rcp": f"1 / {a}",
        "min": f"std::{'fmin' if real else 'min'}({a}, {b})",
        "max": f"std::{'fmax' if real else 'max'}({a}, {b})",
        "selp": f"read_bool({bits_of(operands[-1])}) ? {a} : {b}",
        "sqrt": f"std::sqrt({a})",
        "copysign": f"std::copysign({b}, {a})",
        "popc": f"__builtin_popcountll({a})",
        "clz": f"{a} ? __builtin_clzll({a}) - {64 - width} : {width}",
        "bfe": f"field<{kind}>({a}, {b} & 255, {c} & 255)",
        "bfi": f"inserted<{kind}>({a}, {b}, {c} & 255, read_{kind}({bits_of(operands[-1])}) & 255)",
        "prmt": f"permute({a}, {b}, {c})",
    }[verb]


def after_meeting(opcode, operands):
    """Only whole warps meet."""
    whole = f"if ((uint32_t){bits_of(operands[-1])} != ~0u) abort();"
    if opcode == "shfl.sync.idx.b32":
        value, source = name_of(operands[0].partition("|")[0]), bits_of(operands[2])
        return f"{whole} if ({bits_of(operands[3])} != 31) abort(); {value} = met[{source} % kWarp];"
    return whole + {"bar.warp.sync": "", "vote.sync.ballot.b32": f"{name_of(operands[0])} = ballot();"}[opcode]


def with_arrivals(ptx):
    """A lane stops at a label before each instruction of the whole warp, and after each `pmevent`."""
    labels = count()
    ptx = re.sub(
        r"^\s*(?:(?:shfl|vote)\.sync\S+\s+[^,]+, ([^,]+),|bar\.warp\.sync)",
        lambda found: f"arrive {found[1] or 0};\n$met_{next(labels)}:\n{found[0]}",
        ptx,
        flags=re.MULTILINE,
    )
    return re.sub(r"pmevent 0;", lambda found: f"{found[0]}\n$met_{next(labels)}:\n", ptx)


def instruction(opcode, operands):
    verb, *options = opcode.split(".")
    if verb in ("bra", "ret"):
        return f"return (void*){name_of(operands[0])};" if operands else "return nullptr;"
    if verb in ("arrive", "pmevent"):
        return f"posted[lane] = {bits_of(operands[0])}, stop = {'kMeeting' if verb == 'arrive' else 'kPause'};"
    if verb in ("membar", "fence"):
        return ""
    if "sync" in options:
        return after_meeting(opcode, operands)
    kind, width = TYPES[options[-1]], int(options[-1][1:]) if options[-1] != "pred" else 1
    if verb in ("ld", "st") or (verb == "atom" and options[:-1] in (["global", "add"], ["global", "exch"])):
        return memory_access(options[1] if verb == "atom" else verb, kind, operands)
    if verb == "mov" and "{" in "".join(operands):
        return packing(operands, width)
    a, b, c = (f"read_{kind}({bits_of(operand)})" for operand in [*operands[1:], "0", "0"][:3])
    result, value = expression(verb, options, kind, width, a, b, c, operands)
    return f"{name_of(operands[0])} = held_{result}({value});"


def statement(text):
    if text in ("{", "}") or text.endswith(":"):
        return "return (void*){0}; }} static void* {0}() {{".format(name_of(text[:-1])) if len(text) > 1 else ""
    if text.startswith((".pragma", ".reg", ".local")):
        return ""
    negated, guard, opcode, rest = re.fullmatch(r"(?:@(!?)(\S+) )?(\S+) ?(.*);", text).groups()
    try:
        code = instruction(opcode, [part.strip() for part in re.findall(r"\s*(\{[^}]*\}|[^,]+)", rest)])
    except KeyError:
        raise NotImplementedError(f"PTX instruction {opcode}") from None
    return f"if ({negated}read_bool({name_of(guard)})) {{ {code} }}" if guard else f"{{ {code} }}"


def translate(ptx, statement=statement):
    """The lanes of a warp each have a file: their registers, then their stack frames. Warps run one after another."""
    ptx = with_arrivals(re.sub(r"//.*", "", ptx))
    if ".func" in ptx:
        raise NotImplementedError("PTX function calls")
    registers = dict.fromkeys(
        map(name_of, re.findall(r"%[\w.]+|\w+_param_\d+", ptx) + re.findall(r"\.reg \.\w+\s+(\w+);", ptx))
    )
    registers |= dict.fromkeys(["_ntid_x", "_ctaid_x", "_tid_x"])
    pieces = [f"#define {name} registers[{index}]" for index, name in enumerate(registers)]
    words = -(-len(registers) // 8) * 8
    pieces += [f"static void* {name_of(label)}();" for label in re.findall(r"^([$\w]+):", ptx, re.MULTILINE)]
    for name, size in re.findall(r"\.local \.align.*\s(\w+)\[(\d+)\];", ptx):
        pieces.append(f"#define {name} ((Register)(registers + {words}))")
        words += -(-int(size) // 64) * 8
    pieces.append(f"alignas(64) static Register files[kWarp * {words}];")
    for name, parameters, body in re.findall(r"\.entry (\w+)\((.*?)\)[^{]*\{(.*?)\n\}", ptx, re.DOTALL):
        pieces += [
            f"static void* {name}_start() {{",
            *(statement(" ".join(text.split())) for text in re.findall(r"\s*([{}]|[$\w]+:|[^;]+;)", body)),
            "return nullptr; }",
            f'extern "C" void {name}(unsigned blocks, unsigned threads, Register* arguments) {{',
            "for (unsigned first = 0; first < blocks * threads; first += kWarp)",
            f"run_warp(files, {words}, std::min<int>(threads, kWarp), [&](int i) {{",
            *(f"{word} = arguments[{at}];" for at, word in enumerate(re.findall(r"\w+_param_\d+", parameters))),
            "_ntid_x = threads, _ctaid_x = first / threads, _tid_x = first % threads + i;",
            f"return (void*){name}_start; }}); }}",
        ]
    return "\n".join(pieces)


def load(ptx):
    return built(PRELUDE + translate(ptx))


def built(source):
    folder = cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    library = folder / f"ptx-{hashlib.sha256(source.encode()).hexdigest()[:20]}.so"
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            flags = ["-O0", "-w", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off", "-shared", "-fPIC"]
            subprocess.run(
                ["g++", *flags, "-x", "c++", "-", "-o", f"{scratch}/built"], input=source, text=True, check=True
            )
            os.replace(f"{scratch}/built", library)
    return ctypes.CDLL(str(library))
