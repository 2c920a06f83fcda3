// A parallel loop in which each thread starts on its own stretch, and then helps the others with theirs.
// A thread thus gets the same rows of an image in one kernel after another, and finds them in its own cache.
// OpenMP's dynamic schedule would not, and with its static one all wait for a thread that is held up.
#pragma once

#include <algorithm>
#include <atomic>
#include <vector>

// Calls body(i) for every `step`th i under `end`. A thread takes `chunk` steps at a time.
template <class Body>
void in_parallel(size_t end, size_t step, size_t chunk, int threads, Body body) {
    struct alignas(64) Stretch { std::atomic<size_t> next; size_t end; };
    const size_t steps = (end + step - 1) / step;
    std::vector<Stretch> stretches(threads);
    for (int i = 0; i < threads; i++) stretches[i].next = steps * i / threads, stretches[i].end = steps * (i + 1) / threads;
#pragma omp parallel for schedule(static) num_threads(threads) if (steps > chunk)
    for (int thread = 0; thread < threads; thread++)
        for (int i = 0; i < threads; i++) {
            Stretch& stretch = stretches[(thread + i) % threads];
            for (size_t first; stretch.next < stretch.end && (first = stretch.next.fetch_add(chunk)) < stretch.end;)
                for (size_t at = first, last = std::min(first + chunk, stretch.end); at < last; at++) body(at * step);
        }
}
