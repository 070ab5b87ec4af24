/*
 * Reads the B-tree of an LMDB 0.9 file without trusting it.
 *
 * LMDB has no checksums, and asserts, faults or hangs on damaged pages and lock files. So it never
 * reads for us, and it writes only after `check` has passed every page that the write will use.
 * Damage is a ValueError.
 */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <sys/syscall.h>

enum { BRANCH = 1, LEAF = 2, OVERFLOW = 4, META = 8 }; /* Flags of a page. */
enum { FREE, MAIN };                                   /* The tree of free pages, and ours. */
enum { BIG = 1, INTEGER_KEYS = 8, MAX_KEY = 511, MAX_DEPTH = 32, CHECKSUM = 8, ATTEMPTS = 8 };
enum { BRIEF_BYTES = 128 << 10 };

typedef struct {
    size_t number;
    uint16_t pad, flags;
    union { struct { uint16_t lower, upper; }; uint32_t count; };
    uint16_t offsets[];
} Page;
typedef struct __attribute__((packed)) { uint32_t size; uint16_t flags, key_size; } Node;
typedef struct { uint32_t pad; uint16_t flags, depth; size_t pages[3], entries, root; } Tree;
typedef struct {
    uint32_t magic, version;
    size_t address, map_size;
    Tree trees[2];
    size_t last_page, commit;
} Meta;
typedef struct { const char *at; size_t size; } Bytes;
typedef struct { Node node; Bytes key; size_t length; } Entry;

/* The state of one call. Fields of the file are copied before they are checked, as it may change. */
typedef struct {
    Bytes map, key, value;
    size_t page_size;
    Meta meta;
    bool is_stale; /* A commit came in between, and may have reused the pages that were read. */
    char checksum[CHECKSUM], *copy, *claimed;
    Bytes *next, *end; /* The keys to be written that the walk has not reached. */
    PyObject *listed;
} Job;

static _Thread_local sigjmp_buf *volatile escape;
static _Thread_local bool is_writing;
static struct sigaction previous;
static size_t system_page;

#define REQUIRE(condition) ((condition) ? (void)0 : siglongjmp(*escape, 1))

/* A map faults where its file was cut short. LMDB cannot be left midway, so it is shown zeros. */
static void on_bus_error(int number, siginfo_t *info, void *context)
{
    void *page = (void *)((size_t)info->si_addr & -system_page);
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;

    if (info->si_code > 0 && escape)
        siglongjmp(*escape, 1);
    if (info->si_code > 0 && is_writing
        && mmap(page, system_page, PROT_READ | PROT_WRITE, flags, -1, 0) != MAP_FAILED)
        return;
    sigaction(number, &previous, NULL);
    raise(number);
}

static size_t word(const char *at)
{
    size_t value;
    return *(size_t *)memcpy(&value, at, sizeof value);
}

static int compare(int tree, Bytes a, Bytes b)
{
    if (tree == FREE)
        return (word(a.at) > word(b.at)) - (word(a.at) < word(b.at));
    return memcmp(a.at, b.at, Py_MIN(a.size, b.size)) ?: (a.size > b.size) - (a.size < b.size);
}

static const Meta *meta_at(Job *job, int slot)
{
    const Page *page = (const Page *)(job->map.at + slot * job->page_size);
    const Meta *meta = (const Meta *)(page + 1);
    return page->flags == META && meta->magic == 0xBEEFC0DE && meta->version == 1 ? meta : NULL;
}

static const Meta *newest_meta(Job *job)
{
    const size_t size = ((const Meta *)(job->map.at + sizeof(Page)))->trees[FREE].pad;

    job->page_size = size >= 4096 && size <= 32768 && !(size & (size - 1)) ? size : system_page;
    const Meta *first = meta_at(job, 0), *second = meta_at(job, 1);
    REQUIRE(first || second);
    return !first || (second && second->commit > first->commit) ? second : first;
}

static const Page *page_at(Job *job, size_t number, size_t count, int flags)
{
    const size_t total = job->map.size / job->page_size;

    REQUIRE(number < total && count <= total - number);
    const Page *page = (const Page *)(job->map.at + number * job->page_size);
    REQUIRE(page->number == number && page->flags == flags);
    return page;
}

static size_t count_entries(Job *job, const Page *page, bool is_leaf)
{
    const size_t lower = page->lower;

    REQUIRE(lower >= sizeof(Page) + (is_leaf ? 2 : 4) && lower < job->page_size && lower % 2 == 0);
    return (lower - sizeof(Page)) / 2;
}

static Entry entry_at(Job *job, const Page *page, size_t index, bool is_leaf)
{
    const size_t offset = page->offsets[index];

    REQUIRE(offset + sizeof(Node) <= job->page_size);
    const char *at = (const char *)page + offset;
    const Node node = *(const volatile Node *)at;
    const size_t data = !is_leaf ? 0 : node.flags == BIG ? sizeof(size_t) : node.size;
    const size_t length = (sizeof node + node.key_size + data + 1) & -2;
    REQUIRE(node.flags <= (is_leaf ? BIG : 0) && node.key_size <= MAX_KEY);
    REQUIRE(data < job->page_size / 2 && offset + length <= job->page_size);
    return (Entry){node, {at + sizeof node, node.key_size}, length};
}

static size_t overflow_pages(Job *job, Entry entry)
{
    return (sizeof(Page) - 1 + entry.node.size) / job->page_size + 1;
}

static Bytes value_of(Job *job, Entry entry)
{
    const char *at = entry.key.at + entry.key.size;

    if (entry.node.flags == BIG)
        at = (const char *)(page_at(job, word(at), overflow_pages(job, entry), OVERFLOW) + 1);
    REQUIRE(entry.node.size >= CHECKSUM);
    return (Bytes){at, entry.node.size};
}

static void find(Job *job)
{
    const Tree tree = (job->meta = *newest_meta(job)).trees[MAIN];
    size_t number = tree.root;

    REQUIRE(tree.depth <= MAX_DEPTH);
    for (int depth = tree.depth; depth > 0; depth--) {
        const bool is_leaf = depth == 1;
        const Page *page = page_at(job, number, 1, is_leaf ? LEAF : BRANCH);
        size_t low = 0, high = count_entries(job, page, is_leaf);

        while (high - low > 1) {
            const size_t middle = (low + high) / 2;
            const Bytes key = entry_at(job, page, middle, is_leaf).key;
            *(compare(MAIN, job->key, key) < 0 ? &high : &low) = middle;
        }
        const Entry entry = entry_at(job, page, low, is_leaf);
        number = entry.node.size;
        if (is_leaf && compare(MAIN, job->key, entry.key) == 0)
            job->value = job->copy ? value_of(job, entry) : entry.key;
    }
}

static void copy_value(Job *job)
{
    memcpy(job->checksum, job->value.at, CHECKSUM);
    memcpy(job->copy, job->value.at + CHECKSUM, job->value.size - CHECKSUM);
}

/* A page has one use. One that is both free and in a tree would be written over while it is read. */
static void claim(Job *job, size_t number)
{
    REQUIRE(number > 1 && number <= job->meta.last_page && !job->claimed[number]++);
}

static void check_value(Job *job, int tree, Entry entry)
{
    const Bytes value = value_of(job, entry);

    if (entry.node.flags == BIG) {
        const Page page = ((const Page *)value.at)[-1];
        const size_t needed = overflow_pages(job, entry);
        REQUIRE(tree == FREE ? page.count >= needed : page.count == needed);
        for (size_t i = 0; i < page.count; i++)
            claim(job, page.number + i);
    }
    if (tree == FREE) { /* A commit's number leads to a count and that many pages, descending. */
        const size_t count = word(value.at), step = sizeof count;
        REQUIRE(word(entry.key.at) - 1 < job->meta.commit && count < value.size / step);
        for (size_t i = 1; i <= count; i++) {
            REQUIRE(i == 1 || word(value.at + i * step) < word(value.at + (i - 1) * step));
            claim(job, word(value.at + i * step));
        }
    }
}

static void check_packing(Job *job, const Page *page, size_t count, bool is_leaf)
{
    uint16_t lengths[job->page_size];
    size_t offset = page->upper;

    memset(lengths, 0, sizeof lengths);
    for (size_t i = 0; i < count; i++)
        lengths[page->offsets[i] % job->page_size] = entry_at(job, page, i, is_leaf).length;
    REQUIRE(offset >= page->lower);
    for (; count > 0; count--, offset += lengths[offset])
        REQUIRE(offset < job->page_size && lengths[offset]);
    REQUIRE(offset == job->page_size);
}

/* Checks a page whose keys must be from `low` and below `high`, and what is wanted under it. */
static void walk(Job *job, int tree, size_t number, int depth, Bytes low, Bytes high)
{
    const bool is_leaf = depth == 1, wants_all = tree == FREE || job->listed;
    const Page *page = page_at(job, number, 1, is_leaf ? LEAF : BRANCH);
    const size_t count = count_entries(job, page, is_leaf);

    claim(job, number);
    check_packing(job, page, count, is_leaf);
    for (size_t i = 0; i < count; i++) {
        const Entry entry = entry_at(job, page, i, is_leaf);
        const Bytes from = i || is_leaf ? entry.key : low; /* A branch's first key is unused. */
        const Bytes to = i + 1 < count ? entry_at(job, page, i + 1, is_leaf).key : high;
        bool is_wanted = wants_all;

        if (from.at) {
            REQUIRE(tree == FREE ? from.size == sizeof(size_t) : from.size > 0);
            REQUIRE(!low.at || compare(tree, low, from) <= 0);
            REQUIRE(!to.at || compare(tree, from, to) < 0);
        }
        while (!wants_all && job->next < job->end && (!to.at || compare(tree, *job->next, to) < 0)) {
            is_wanted |= !is_leaf || compare(tree, *job->next++, from) == 0;
            if (!is_leaf)
                break; /* The leaf below takes the key. */
        }
        if (is_wanted && is_leaf)
            check_value(job, tree, entry);
        else if (is_wanted)
            walk(job, tree, entry.node.size, depth - 1, from, to);
        if (is_leaf && tree == MAIN && job->listed) {
            PyObject *key = PyBytes_FromStringAndSize(from.at, from.size);
            REQUIRE(key && PyList_Append(job->listed, key) == 0);
            Py_DECREF(key);
        }
    }
}

static void check_header(Job *job)
{
    job->meta = *newest_meta(job);
    const Meta *meta = &job->meta, *older = meta_at(job, !(meta->commit % 2));

    REQUIRE(older && meta_at(job, meta->commit % 2) && older->trees[FREE].pad == job->page_size);
    REQUIRE(older->commit == meta->commit - (meta->commit > 0) && meta->commit < SIZE_MAX / 2);
    REQUIRE(meta->trees[FREE].pad == job->page_size);
    REQUIRE(meta->last_page > 0 && meta->last_page < job->map.size / job->page_size);
    for (const Tree *tree = meta->trees; tree <= meta->trees + MAIN; tree++) {
        REQUIRE(tree->flags == (tree == meta->trees ? INTEGER_KEYS : 0));
        REQUIRE(tree->depth <= MAX_DEPTH && !tree->depth == (tree->root == SIZE_MAX));
    }
}

static void check_trees(Job *job)
{
    const Tree *trees = job->meta.trees;

    check_header(job);
    REQUIRE(job->claimed = calloc(job->meta.last_page + 1, 1));
    for (int tree = FREE; tree <= MAIN; tree++)
        if (trees[tree].depth)
            walk(job, tree, trees[tree].root, trees[tree].depth, (Bytes){0}, (Bytes){0});
    REQUIRE(!job->listed || (size_t)PyList_GET_SIZE(job->listed) == trees[MAIN].entries);
}

static void notice_commits(Job *job)
{
    atomic_thread_fence(memory_order_acquire);
    job->is_stale = newest_meta(job)->commit != job->meta.commit;
}

static bool survives(void (*work)(Job *), Job *job)
{
    sigjmp_buf here;

    if (sigsetjmp(here, 0))
        return escape = NULL, false;
    escape = &here;
    /* The compiler cannot see that a read of the map may run the handler. */
    atomic_signal_fence(memory_order_seq_cst);
    work(job);
    atomic_signal_fence(memory_order_seq_cst);
    return escape = NULL, true;
}

static bool is_main_thread(void)
{
    static _Thread_local int answer;

    return (answer = answer ?: syscall(SYS_gettid) == getpid() ? 1 : -1) > 0;
}

/*
 * Other threads run meanwhile, as any page may have to come from the disk. But not during the event
 * loop's small lookups: getting the interpreter back would take far longer than they do.
 */
static bool run(void (*work)(Job *), Job *job)
{
    const bool is_brief = job->key.at && job->value.size <= BRIEF_BYTES && is_main_thread();
    PyThreadState *thread = job->listed || is_brief ? NULL : PyEval_SaveThread();
    const bool is_sound = survives(work, job);

    survives(notice_commits, job);
    free(job->claimed);
    if (thread)
        PyEval_RestoreThread(thread);
    return is_sound;
}

static PyObject *refuse(Job *job)
{
    if (job->is_stale)
        Py_RETURN_NONE;
    return PyErr_Format(PyExc_ValueError, "the file is damaged");
}

static int to_map(PyObject *capsule, Bytes *map)
{
    map->at = PyCapsule_GetPointer(capsule, "map");
    map->size = map->at ? (size_t)PyCapsule_GetContext(capsule) : 0;
    return map->at != NULL;
}

static void unmap(PyObject *capsule)
{
    munmap(PyCapsule_GetPointer(capsule, "map"), (size_t)PyCapsule_GetContext(capsule));
}

static PyObject *py_map(PyObject *module, PyObject *arguments)
{
    int descriptor;
    Py_ssize_t size;

    if (!PyArg_ParseTuple(arguments, "in", &descriptor, &size))
        return NULL;
    size = Py_MAX(size, 1 << 17); /* Both meta pages, whatever the size of a page. */
    void *at = mmap(NULL, size, PROT_READ, MAP_SHARED, descriptor, 0);
    if (at == MAP_FAILED)
        return PyErr_SetFromErrno(PyExc_OSError);
    PyObject *capsule = PyCapsule_New(at, "map", unmap);
    if (capsule)
        PyCapsule_SetContext(capsule, (void *)size);
    return capsule;
}

static PyObject *py_find(PyObject *module, PyObject *arguments)
{
    Bytes map, key;
    int wants_value;

    if (!PyArg_ParseTuple(arguments, "O&y#p", to_map, &map, &key.at, &key.size, &wants_value))
        return NULL;
    for (int attempt = 1;; attempt++) {
        Job job = {.map = map, .key = key, .copy = wants_value ? job.checksum : NULL};
        bool is_sound = run(find, &job);

        if (job.value.at && !wants_value)
            Py_RETURN_TRUE;
        if (job.value.at) {
            PyObject *value = PyBytes_FromStringAndSize(NULL, job.value.size - CHECKSUM);
            if (!value)
                return PyErr_Clear(), refuse(&job);
            job.copy = PyBytes_AS_STRING(value);
            if ((is_sound = run(copy_value, &job)) && !job.is_stale)
                return Py_BuildValue("y#N", job.checksum, (Py_ssize_t)CHECKSUM, value);
            Py_DECREF(value);
        }
        if (!job.is_stale || attempt == ATTEMPTS)
            return is_sound ? Py_NewRef(Py_None) : refuse(&job);
    }
}

static PyObject *py_length(PyObject *module, PyObject *capsule)
{
    Job job = {0};

    if (!to_map(capsule, &job.map))
        return NULL;
    if (!run(check_header, &job))
        return refuse(&job);
    return PyLong_FromSize_t((job.meta.last_page + 1) * job.page_size);
}

static PyObject *py_list_keys(PyObject *module, PyObject *arguments)
{
    Job job = {0};

    if (!PyArg_ParseTuple(arguments, "O&O!", to_map, &job.map, &PyList_Type, &job.listed))
        return NULL;
    return run(check_trees, &job) ? Py_NewRef(Py_None) : refuse(&job);
}

static PyObject *py_check(PyObject *module, PyObject *arguments)
{
    Job job = {0};
    PyObject *keys;

    if (!PyArg_ParseTuple(arguments, "O&O!", to_map, &job.map, &PyTuple_Type, &keys))
        return NULL;
    Bytes *sorted = job.next = job.end = PyMem_New(Bytes, PyTuple_GET_SIZE(keys));
    if (!sorted)
        return PyErr_NoMemory();
    for (; job.end - sorted < PyTuple_GET_SIZE(keys) && !PyErr_Occurred(); job.end++)
        PyArg_Parse(PyTuple_GET_ITEM(keys, job.end - sorted), "y#", &job.end->at, &job.end->size);
    if (!PyErr_Occurred() && !run(check_trees, &job))
        PyErr_Format(PyExc_ValueError, "the file is damaged");
    PyMem_Free(sorted);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *py_set_writing(PyObject *module, PyObject *flag)
{
    is_writing = flag == Py_True;
    Py_RETURN_NONE;
}

PyMODINIT_FUNC PyInit__btree(void)
{
    static PyMethodDef methods[] = {
        {"map", py_map, METH_VARARGS},     {"find", py_find, METH_VARARGS},
        {"length", py_length, METH_O},     {"list_keys", py_list_keys, METH_VARARGS},
        {"check", py_check, METH_VARARGS}, {"set_writing", py_set_writing, METH_O},
        {NULL},
    };
    static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_btree", NULL, -1, methods};
    struct sigaction action = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO | SA_NODEFER};

    system_page = sysconf(_SC_PAGESIZE);
    sigaction(SIGBUS, &action, &previous);
    return PyModule_Create(&module);
}
