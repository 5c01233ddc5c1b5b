import numpy as np

# Counter and key, then output, of Philox4x32-10: the known answers published with Random123.
PHILOX = [
    ("00000000 00000000 00000000 00000000 00000000 00000000", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
    ("ffffffff ffffffff ffffffff ffffffff ffffffff ffffffff", "408f276d 41c83b0e a20bc7c6 6d5451fd"),
    ("243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0", "d16cfe09 94fdcceb 5001e420 24126ea1"),
]


def check_generator(backend):
    for given, expected in PHILOX:
        words = np.array([int(word, 16) for word in given.split()], dtype=np.uint32)
        assert " ".join(f"{word:08x}" for word in backend.philox(words)) == expected
