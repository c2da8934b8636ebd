# One order for every "k best": by key, then by index.

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy
from libcpp.utility cimport pair

ctypedef pair[double, int64_t] Ranked

cdef extern from "<algorithm>" namespace "std" nogil:
    void nth_element(Ranked* first, Ranked* nth, Ranked* last)
    void sort(Ranked* first, Ranked* last)
    void sort(Ranked* first, Ranked* last, bint (*order)(Ranked, Ranked) noexcept nogil)


cdef inline bint precedes(Ranked a, Ranked b) noexcept nogil:
    return (a.first < b.first) | ((a.first == b.first) & (a.second < b.second))  # with no branch


cdef inline double coarse(double key) noexcept nogil:
    """Round to 36 bits, so that keys which differ only by rounding error tie."""
    cdef uint64_t bits
    memcpy(&bits, &key, 8)
    bits = (bits + 0x8000) >> 16 << 16
    memcpy(&key, &bits, 8)
    return key


cdef inline Py_ssize_t keep_lowest(Ranked* items, Py_ssize_t count, Py_ssize_t k) noexcept nogil:
    """Move the k lowest items to the front, in no order, and return how many those are."""
    if count > k:
        nth_element(items, items + k - 1, items + count)
    return min(count, k)


cdef inline bint replace_worst(Ranked* heap, Py_ssize_t size, Ranked item) noexcept nogil:
    """Put an item into a heap that has its worst on top, and tell whether it was good enough."""
    cdef Py_ssize_t at = 0, child = 1
    if not precedes(item, heap[0]):
        return False
    while child < size:
        child += precedes(heap[child], heap[min(child + 1, size - 1)])
        if not precedes(item, heap[child]):
            break
        heap[at], at, child = heap[child], child, 2 * child + 1
    heap[at] = item
    return True
