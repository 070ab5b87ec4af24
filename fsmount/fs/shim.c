/*
 * Lets stock pyfuse3 work without open().
 *
 * A filesystem that answers open and opendir with ENOSYS is never asked again, which makes cached
 * reads as fast as on a local disk. But reads then carry handle 0, and pyfuse3 passes on only the
 * handle. Loaded before pyfuse3, this library sees its call to create a session and wraps a few
 * operations: those on an open file get the inode as their handle, and init asks for a little more.
 *
 * It also passes on three requests for which pyfuse3 has no handler. Each goes as one whose reply
 * has the same form, with a name that the kernel never sends.
 */

#define _GNU_SOURCE
#define FUSE_USE_VERSION 32

#include <dlfcn.h>
#include <fuse3/fuse_lowlevel.h>
#include <linux/fuse.h>
#include <stdint.h>
#include <string.h>

/* With the default of 12, a dozen reads from a stalled origin would hold up all the others. */
#define MAX_BACKGROUND 2048

/* FUSE_TMPFILE, which the headers of Linux before 6.1 lack. */
#define TMPFILE_OPCODE 51

/* Read from Python: set once init has shown that the kernel can do without both kinds of open. */
int fsmount_is_openless;

/* Read from Python as a read begins: the thread that asked, which pyfuse3 does not pass on. */
int fsmount_reader;

/* Read from Python as getattr begins. The kernel names an open file for a read, but not for fstat. */
int fsmount_stat_is_for_read;

/* Read from Python as fallocate or lseek begins: its mode or whence, its offset and its length. */
int64_t fsmount_arguments[3];

/* Looked for from Python. */
int fsmount_passes_writes;

/* Using a symbol of libfuse keeps it among our dependencies, where RTLD_NEXT will find it. */
int fsmount_libfuse_version(void) { return fuse_version(); }

static struct fuse_lowlevel_ops original, wrapped;

static void wrapped_init(void *userdata, struct fuse_conn_info *connection)
{
    const unsigned no_open = FUSE_CAP_NO_OPEN_SUPPORT | FUSE_CAP_NO_OPENDIR_SUPPORT;

    original.init(userdata, connection);
    connection->want |= connection->capable & (FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_PARALLEL_DIROPS);
    /* The kernel would leave truncating to an open that never comes, and set-id bits to us. */
    connection->want &= ~(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV);
    connection->max_background = MAX_BACKGROUND;
    connection->congestion_threshold = MAX_BACKGROUND * 3 / 4;
    fsmount_is_openless = (connection->capable & no_open) == no_open;
}

static void identify(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    file->fh = inode;
    fsmount_reader = fuse_req_ctx(request)->pid;
}

static void wrapped_getattr(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    fsmount_stat_is_for_read = file != NULL;
    original.getattr(request, inode, file);
}

static void wrapped_read(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                         struct fuse_file_info *file)
{
    identify(request, inode, file);
    original.read(request, inode, size, offset, file);
}

static void wrapped_readdirplus(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                                struct fuse_file_info *file)
{
    identify(request, inode, file);
    original.readdirplus(request, inode, size, offset, file);
}

/* libfuse prefers this to write, and pyfuse3 has both. */
static void wrapped_write_buf(fuse_req_t request, fuse_ino_t inode, struct fuse_bufvec *data,
                              off_t offset, struct fuse_file_info *file)
{
    identify(request, inode, file);
    original.write_buf(request, inode, data, offset, file);
}

static void wrapped_fsync(fuse_req_t request, fuse_ino_t inode, int only_data,
                          struct fuse_file_info *file)
{
    identify(request, inode, file);
    original.fsync(request, inode, only_data, file);
}

static void wrapped_fsyncdir(fuse_req_t request, fuse_ino_t inode, int only_data,
                             struct fuse_file_info *file)
{
    identify(request, inode, file);
    original.fsyncdir(request, inode, only_data, file);
}

static void set_arguments(int how, off_t offset, off_t length)
{
    fsmount_arguments[0] = how;
    fsmount_arguments[1] = offset;
    fsmount_arguments[2] = length;
}

static void fallocate_as_setxattr(fuse_req_t request, fuse_ino_t inode, int mode, off_t offset,
                                  off_t length, struct fuse_file_info *file)
{
    set_arguments(mode, offset, length);
    original.setxattr(request, inode, "", "", 0, 0);
}

static void lseek_as_getxattr(fuse_req_t request, fuse_ino_t inode, off_t offset, int whence,
                              struct fuse_file_info *file)
{
    set_arguments(whence, offset, 0);
    original.getxattr(request, inode, "", sizeof(struct fuse_lseek_out));
}

/* libfuse before 3.17 refuses O_TMPFILE. Its request is otherwise that to create the name "/". */
void fuse_session_process_buf(struct fuse_session *session, const struct fuse_buf *buffer)
{
    static __typeof__(fuse_session_process_buf) *real;
    struct fuse_in_header *header = buffer->mem;

    if (!real)
        real = dlsym(RTLD_NEXT, "fuse_session_process_buf");
    /* libfuse leaves only requests of over a page in a pipe. */
    if (!(buffer->flags & FUSE_BUF_IS_FD) && header->opcode == TMPFILE_OPCODE)
        header->opcode = FUSE_CREATE;
    real(session, buffer);
}

/*
 * A negative entry_timeout, which libfuse takes for 0, asks for a listing of the name alone. The
 * kernel makes no dentry for node 0, but pyfuse3 can only set that together with st_ino.
 */
size_t fuse_add_direntry_plus(fuse_req_t request, char *buffer, size_t size, const char *name,
                              const struct fuse_entry_param *entry, off_t offset)
{
    static __typeof__(fuse_add_direntry_plus) *real;
    struct fuse_entry_param given = *entry;

    if (!real)
        real = dlsym(RTLD_NEXT, "fuse_add_direntry_plus");
    if (given.entry_timeout < 0)
        given.ino = 0;
    return real(request, buffer, size, name, &given, offset);
}

static const struct fuse_lowlevel_ops *wrap(const struct fuse_lowlevel_ops *operations, size_t *size)
{
    if (*size > sizeof original)
        *size = sizeof original;
    memcpy(&original, operations, *size);
    wrapped = original;
    wrapped.init = wrapped_init;
    wrapped.getattr = wrapped_getattr;
    wrapped.read = wrapped_read;
    wrapped.readdirplus = wrapped_readdirplus;
    wrapped.write_buf = wrapped_write_buf;
    wrapped.fsync = wrapped_fsync;
    wrapped.fsyncdir = wrapped_fsyncdir;
    wrapped.fallocate = fallocate_as_setxattr;
    wrapped.lseek = lseek_as_getxattr;
    return &wrapped;
}

/*
 * From libfuse 3.17, fuse_session_new is a macro that calls fuse_session_new_versioned. pyfuse3
 * may have been built against either, so both are defined, under labels that no macro can touch.
 */
typedef struct fuse_session *new_session(struct fuse_args *, const struct fuse_lowlevel_ops *,
                                         size_t, void *);
typedef struct fuse_session *new_versioned(struct fuse_args *, const struct fuse_lowlevel_ops *,
                                           size_t, const void *, void *);

new_session fsmount_new_session __asm__("fuse_session_new");
new_versioned fsmount_new_versioned __asm__("fuse_session_new_versioned");

struct fuse_session *fsmount_new_session(struct fuse_args *args,
                                         const struct fuse_lowlevel_ops *operations, size_t size,
                                         void *userdata)
{
    new_session *real = (new_session *)dlsym(RTLD_NEXT, "fuse_session_new");

    operations = wrap(operations, &size);
    return real ? real(args, operations, size, userdata) : NULL;
}

struct fuse_session *fsmount_new_versioned(struct fuse_args *args,
                                           const struct fuse_lowlevel_ops *operations, size_t size,
                                           const void *version, void *userdata)
{
    new_versioned *real = (new_versioned *)dlsym(RTLD_NEXT, "fuse_session_new_versioned");

    /* libfuse's own fuse_session_new may lead here, with the table already wrapped. */
    if (operations != &wrapped)
        operations = wrap(operations, &size);
    return real ? real(args, operations, size, version, userdata) : NULL;
}
