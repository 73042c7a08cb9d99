// libnfs URL DIRECTORY PORT: calls every procedure of NFSv3 and MOUNT through libnfs, and compares
// what it sees with DIRECTORY, which is the same empty directory on a mount. Run it as root.
#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>
#include <sys/time.h>
#include <unistd.h>

#include <nfsc/libnfs.h>

#include <nfsc/libnfs-raw.h>

#include <nfsc/libnfs-raw-mount.h>
#include <nfsc/libnfs-raw-nfs.h>

#define HOLDS(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))

enum { LENGTH = 3 * 1024 * 1024 + 5 };

static struct nfs_context *nfs;
static char written[LENGTH], seen[LENGTH];

// GETATTR and LOOKUP.
static struct stat agreed(const char *name) {
    struct nfs_stat_64 far;
    struct stat near;
    HOLDS(nfs_lstat64(nfs, name, &far) == 0 && lstat(name, &near) == 0);
    HOLDS(far.nfs_ino == near.st_ino && far.nfs_mode == near.st_mode);
    HOLDS(far.nfs_nlink == near.st_nlink && far.nfs_size == (uint64_t)near.st_size);
    HOLDS(far.nfs_uid == near.st_uid && far.nfs_gid == near.st_gid);
    HOLDS(far.nfs_mtime == (uint64_t)near.st_mtim.tv_sec);
    HOLDS(far.nfs_mtime_nsec == (uint64_t)near.st_mtim.tv_nsec);
    HOLDS(far.nfs_ctime_nsec == (uint64_t)near.st_ctim.tv_nsec);
    return near;
}

// CREATE, WRITE, COMMIT, READ, SETATTR and ACCESS.
static void contents(void) {
    struct nfsfh *far;
    for (int at = 0; at < LENGTH; at++) written[at] = (char)(random() >> 8);
    HOLDS(nfs_creat(nfs, "file", 0640, &far) == 0);
    HOLDS(nfs_pwrite(nfs, far, 0, LENGTH, written) == LENGTH && nfs_fsync(nfs, far) == 0);
    int near = open("file", O_RDWR);
    HOLDS(pread(near, seen, LENGTH, 0) == LENGTH && !memcmp(seen, written, LENGTH));
    HOLDS(pwrite(near, written, LENGTH - 7, 7) == LENGTH - 7 && close(near) == 0);
    HOLDS(nfs_pread(nfs, far, 7, LENGTH - 7, seen) == LENGTH - 7);
    HOLDS(!memcmp(seen, written, LENGTH - 7) && nfs_close(nfs, far) == 0);
    HOLDS(agreed("file").st_mode == (S_IFREG | 0640));

    struct timeval times[] = {{1000, 0}, {2000, 500}};
    HOLDS(nfs_truncate(nfs, "file", 9) == 0 && nfs_chown(nfs, "file", 12, 34) == 0);
    HOLDS(nfs_chmod(nfs, "file", 0604) == 0 && nfs_utimes(nfs, "file", times) == 0);
    struct stat set = agreed("file");
    HOLDS(set.st_size == 9 && set.st_uid == 12 && set.st_gid == 34);
    HOLDS(set.st_mode == (S_IFREG | 0604) && set.st_atime == 1000 && set.st_mtime == 2000);
    HOLDS(nfs_access(nfs, "file", R_OK) == 0 && nfs_access(nfs, "file", X_OK) == -EACCES);
}

// MKDIR, SYMLINK, READLINK, MKNOD, LINK, RENAME, REMOVE, RMDIR, READDIRPLUS and FSSTAT.
static void names(void) {
    char target[16] = "";
    HOLDS(nfs_mkdir2(nfs, "d", 0750) == 0 && agreed("d").st_mode == (S_IFDIR | 0750));
    HOLDS(nfs_symlink(nfs, "../x", "link") == 0 && S_ISLNK(agreed("link").st_mode));
    HOLDS(readlink("link", target, sizeof target) == 4 && !strcmp(target, "../x"));
    HOLDS(symlink("other", "d/link") == 0 && nfs_readlink(nfs, "d/link", target, 16) == 0);
    HOLDS(!strcmp(target, "other"));
    HOLDS(nfs_mknod(nfs, "fifo", S_IFIFO | 0600, 0) == 0 && S_ISFIFO(agreed("fifo").st_mode));
    HOLDS(nfs_mknod(nfs, "null", S_IFCHR | 0600, makedev(1, 3)) == 0);
    HOLDS(agreed("null").st_rdev == makedev(1, 3));
    HOLDS(nfs_link(nfs, "file", "d/second") == 0 && agreed("file").st_nlink == 2);
    HOLDS(nfs_rename(nfs, "d/second", "third") == 0 && access("d/second", F_OK) == -1);
    HOLDS(agreed("third").st_ino == agreed("file").st_ino);
    HOLDS(nfs_rmdir(nfs, "d") == -ENOTEMPTY && nfs_unlink(nfs, "d/link") == 0);
    HOLDS(nfs_rmdir(nfs, "d") == 0 && access("d", F_OK) == -1);

    struct nfsdir *listing;
    int count = 0;
    HOLDS(nfs_opendir(nfs, "", &listing) == 0);
    for (struct nfsdirent *entry; (entry = nfs_readdir(nfs, listing)); count++) {
        if (entry->name[0] == '.') continue;
        struct stat near = agreed(entry->name);
        HOLDS(entry->inode == near.st_ino && entry->size == (uint64_t)near.st_size);
    }
    HOLDS(count == 7);

    struct statvfs far, near;
    HOLDS(nfs_statvfs(nfs, "", &far) == 0 && statvfs(".", &near) == 0);
    HOLDS(far.f_blocks * far.f_frsize == near.f_blocks * near.f_frsize && far.f_bfree > 0);
}

// The other procedures have no call of their own in the library's upper layer.

static struct rpc_context *rpc;
static const char *exported;
static char handle[NFS3_FHSIZE];
static nfs_fh3 directory = {{0, handle}};
static int is_answered;

static void answered(struct rpc_context *context, int status, void *results, void *judge) {
    HOLDS(context == rpc && status == RPC_STATUS_SUCCESS);
    if (judge) ((void (*)(void *))judge)(results);
    is_answered = 1;
}

static void await(int queued) {
    HOLDS(queued == 0);
    for (is_answered = 0; !is_answered;) {
        struct pollfd socket = {rpc_get_fd(rpc), (short)rpc_which_events(rpc), 0};
        HOLDS(poll(&socket, 1, 60000) == 1 && rpc_service(rpc, socket.revents) == 0);
    }
}

static void keep_handle(mountres3 *results) {
    HOLDS(results->fhs_status == MNT3_OK);
    fhandle3 given = results->mountres3_u.mountinfo.fhandle;
    memcpy(handle, given.fhandle3_val, directory.data.data_len = given.fhandle3_len);
}

static int mounts(mountlist list) {
    return list ? !strcmp(list->ml_directory, exported) + mounts(list->ml_next) : 0;
}

static void is_listed(mountlist *list) { HOLDS(mounts(*list) == 1); }
static void is_not_listed(mountlist *list) { HOLDS(mounts(*list) == 0); }
static void is_root(exports *list) { HOLDS(!strcmp((*list)->ex_dir, "/") && !(*list)->ex_next); }
static void is_made(CREATE3res *results) { HOLDS(results->status == NFS3_OK); }
static void is_taken(CREATE3res *results) { HOLDS(results->status == NFS3ERR_EXIST); }

static void has_our_limits(PATHCONF3res *results) {
    HOLDS(results->PATHCONF3res_u.resok.name_max == pathconf(".", _PC_NAME_MAX));
}

static void takes_large_writes(FSINFO3res *results) {
    HOLDS(results->FSINFO3res_u.resok.wtmax == 1024 * 1024);
}

static void is_in_our_order(READDIR3res *results) {
    dirlist3 page = results->READDIR3res_u.resok.reply;
    DIR *near = opendir(".");
    HOLDS(results->status == NFS3_OK && page.eof && near);
    for (entry3 *far = page.entries; far; far = far->nextentry) {
        struct dirent *entry = readdir(near);
        HOLDS(entry && !strcmp(entry->d_name, far->name) && entry->d_ino == far->fileid);
    }
    HOLDS(!readdir(near) && closedir(near) == 0);
}

static void the_rest(struct nfs_url *url, int port) {
    char *path = url->path;
    rpc = rpc_init_context(), exported = path;
    await(rpc_connect_async(rpc, url->server, port, answered, NULL));
    await(rpc_mount3_null_async(rpc, answered, NULL));
    await(rpc_mount3_export_async(rpc, answered, is_root));
    await(rpc_mount3_umntall_async(rpc, answered, NULL));
    await(rpc_mount3_dump_async(rpc, answered, is_not_listed));
    await(rpc_mount3_mnt_async(rpc, answered, path, keep_handle));
    await(rpc_mount3_dump_async(rpc, answered, is_listed));
    await(rpc_mount3_umnt_async(rpc, answered, path, NULL));
    await(rpc_mount3_dump_async(rpc, answered, is_not_listed));

    await(rpc_nfs3_null_async(rpc, answered, NULL));
    await(rpc_nfs3_pathconf_async(rpc, answered, &(PATHCONF3args){directory}, has_our_limits));
    await(rpc_nfs3_fsinfo_async(rpc, answered, &(FSINFO3args){directory}, takes_large_writes));
    CREATE3args create = {{directory, "exclusive"}, {.mode = EXCLUSIVE}};
    await(rpc_nfs3_create_async(rpc, answered, &create, is_made));
    await(rpc_nfs3_create_async(rpc, answered, &create, is_made));
    create.how.createhow3_u.verf[7] = 1;
    await(rpc_nfs3_create_async(rpc, answered, &create, is_taken));
    HOLDS(S_ISREG(agreed("exclusive").st_mode));
    READDIR3args list = {.dir = directory, .count = 8192};
    await(rpc_nfs3_readdir_async(rpc, answered, &list, is_in_our_order));
}

int main(int count, char **arguments) {
    HOLDS(count == 4 && chdir(arguments[2]) == 0 && (nfs = nfs_init_context()));
    struct nfs_url *url = nfs_parse_url_dir(nfs, arguments[1]);
    HOLDS(url && nfs_mount(nfs, url->server, url->path) == 0);
    nfs_set_dircache(nfs, 0);
    contents();
    names();
    the_rest(url, atoi(arguments[3]));
    return 0;
}
