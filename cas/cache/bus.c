/*
 * Survives a damaged cache file.
 *
 * LMDB reads through a memory map. If the file is cut short, or a flipped bit points past its end,
 * the read is SIGBUS. Once this library is loaded, the rest of that map reads as zeros instead,
 * which LMDB or a record's checksum then refuses. Any other SIGBUS is as fatal as before.
 */

#define _GNU_SOURCE

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static struct sigaction previous;
static uintptr_t page_bytes;

static const char *parse_hex(const char *text, uintptr_t *value)
{
    for (*value = 0; (*text >= '0' && *text <= '9') || (*text >= 'a' && *text <= 'f'); text++)
        *value = *value * 16 + (*text <= '9' ? *text - '0' : *text - 'a' + 10);
    return text;
}

/* Where the map of a database ends, or 0. With only what is safe in a signal handler. */
static uintptr_t end_of_database(uintptr_t address)
{
    char buffer[4096], line[4352];
    size_t length = 0;
    ssize_t count;
    uintptr_t found = 0;
    int maps = open("/proc/self/maps", O_RDONLY | O_CLOEXEC);

    while (!found && (count = read(maps, buffer, sizeof buffer)) > 0) {
        for (ssize_t i = 0; i < count && !found; i++) {
            uintptr_t start, end;

            if (buffer[i] != '\n') {
                if (length < sizeof line - 1)
                    line[length++] = buffer[i];
                continue;
            }
            line[length] = '\0';
            length = 0;
            parse_hex(parse_hex(line, &start) + 1, &end);
            if (start <= address && address < end && strstr(line, ".mdb"))
                found = end;
        }
    }
    close(maps);
    return found;
}

static void on_bus_error(int number, siginfo_t *info, void *context)
{
    const int saved_errno = errno, flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_NORESERVE;
    const uintptr_t page = (uintptr_t)info->si_addr & ~(page_bytes - 1);
    const uintptr_t end = info->si_code == BUS_ADRERR ? end_of_database(page) : 0;

    (void)context;
    if (!end || mmap((void *)page, end - page, PROT_READ | PROT_WRITE, flags, -1, 0) == MAP_FAILED) {
        sigaction(number, &previous, NULL);
        raise(number);
    }
    errno = saved_errno;
}

__attribute__((constructor)) static void install(void)
{
    struct sigaction action = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO};

    page_bytes = (uintptr_t)sysconf(_SC_PAGESIZE);
    sigaction(SIGBUS, &action, &previous);
}
