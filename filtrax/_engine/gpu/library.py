"""The two functions that a CPU borrows from its C library, and that a GPU lacks."""

import math

import numpy as np

from ..llvm.values import literal

_WORDS = 20  # Of 64 bits: enough of 1/2π for the largest double.


def _bits_of_a_turn() -> str:
    """1/2π in binary, after two words of zeros. π comes from Machin's formula."""
    one = 1 << 64 * (_WORDS + 1)

    def arccot(x: int) -> int:
        # Each term is at least 25 times smaller than the last, which gains four bits.
        powers = range(1, 2 * (one.bit_length() // 4), 2)
        return sum((-1) ** k * (one // x**n // n) for k, n in enumerate(powers))

    digits = (one << 64 * (_WORDS - 2)) // (8 * (4 * arccot(5) - arccot(239)))
    words = np.frombuffer(digits.to_bytes(8 * _WORDS), ">i8")
    return ", ".join(f"i64 {word}" for word in words)


LIBRARY = f"""
@turn = private constant [{_WORDS} x i64] [{_bits_of_a_turn()}]

; A large angle less whole turns (Payne and Hanek, 1983). For x = m 2^e with m whole, only
; the 128 bits of 1/2π that follow the first e can change the part of a turn that is left.
define internal double @wrap(double %x) nounwind {{
  %bits = bitcast double %x to i64
  %top = lshr i64 %bits, 52
  %biased = and i64 %top, 2047
  %fraction = and i64 %bits, {2**52 - 1}
  %m = or i64 %fraction, {2**52}
  %skipped = sub i64 %biased, {1075 - 128}
  %word = lshr i64 %skipped, 6
  %at.0 = getelementptr i64, ptr @turn, i64 %word
  %at.1 = getelementptr i64, ptr %at.0, i64 1
  %at.2 = getelementptr i64, ptr %at.0, i64 2
  %word.0 = load i64, ptr %at.0
  %word.1 = load i64, ptr %at.1
  %word.2 = load i64, ptr %at.2
  %high = call i64 @llvm.fshl.i64(i64 %word.0, i64 %word.1, i64 %skipped)
  %low = call i64 @llvm.fshl.i64(i64 %word.1, i64 %word.2, i64 %skipped)
  %m.wide = zext i64 %m to i128
  %low.wide = zext i64 %low to i128
  %product = mul i128 %m.wide, %low.wide
  %carry.wide = lshr i128 %product, 64
  %carry = trunc i128 %carry.wide to i64
  %coarse = mul i64 %m, %high
  %part = add i64 %coarse, %carry
  %real = sitofp i64 %part to double
  %angle = fmul double %real, {literal(np.float64(math.tau / 2**64)).name}
  %negated = fneg double %angle
  %is.negative = icmp slt i64 %bits, 0
  %signed = select i1 %is.negative, double %negated, double %angle
  %nan.if.infinite = fsub double %x, %x
  %result = fadd double %signed, %nan.if.infinite
  ret double %result
}}

; C's fmod, by long division: each step takes off y times a power of two, which is exact.
define internal double @remainder(double %x, double %y) nounwind {{
entry:
  %x.bits = bitcast double %x to i64
  %y.bits = bitcast double %y to i64
  %start = and i64 %x.bits, {2**63 - 1}
  %divisor = and i64 %y.bits, {2**63 - 1}
  %x.is.finite = icmp ult i64 %start, {2047 << 52}
  %above.zero = sub i64 %divisor, {2**52}
  %y.is.usable = icmp ule i64 %above.zero, {2046 << 52}
  %is.defined = and i1 %x.is.finite, %y.is.usable
  br i1 %is.defined, label %test, label %undefined
test:
  %rest = phi i64 [%start, %entry], [%smaller, %subtract]
  %is.done = icmp ult i64 %rest, %divisor
  br i1 %is.done, label %done, label %subtract
subtract:
  %gap = sub i64 %rest, %divisor
  %doublings = and i64 %gap, {-(2**52)}
  %multiple = add i64 %divisor, %doublings
  %a = bitcast i64 %rest to double
  %b = bitcast i64 %multiple to double
  %difference = fsub double %a, %b
  %smaller = bitcast double %difference to i64
  br label %test
done:
  %sign = xor i64 %x.bits, %start
  %signed = or i64 %rest, %sign
  %result = bitcast i64 %signed to double
  ret double %result
undefined:
  ret double {literal(np.float64(math.nan)).name}
}}

declare i64 @llvm.fshl.i64(i64, i64, i64)
"""
