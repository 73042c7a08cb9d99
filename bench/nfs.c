// nfs URL FOLDER ROW: measures one row through libnfs, and prints its rate. All rows but `read`
// make that folder of the export first.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include <nfsc/libnfs.h>

#define MUST(condition) ((condition) ? (void)0 : fail(__LINE__, #condition))

enum { MIB = 1 << 20, CALL_MIB = 8, FILE_MIB = 1024, FILES = 4000, ENTRIES = 10000, LISTINGS = 10 };
enum { TRIES_MAX = 60000 };

static const char *address, *folder;
static struct nfs_context *nfs;
static char data[CALL_MIB * MIB];

static void fail(int line, const char *condition) {
    const char *error = nfs ? nfs_get_error(nfs) : NULL;
    fprintf(stderr, "%s, line %d: not %s (%s)\n", address, line, condition, error ? error : "");
    exit(1);
}

static void attach(const char *below) {
    struct nfs_url *url = nfs_parse_url_dir(nfs = nfs_init_context(), address);
    char *path;
    MUST(url && asprintf(&path, "%s%s", url->path, below) > 0);
    MUST(nfs_mount(nfs, url->server, path) == 0);
    nfs_set_dircache(nfs, 0);
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

// The library splits each call into requests of 1 MiB, which it sends together.
static double stream(int is_write) {
    struct nfsfh *file;
    double start = now();
    MUST((is_write ? nfs_creat(nfs, "/large", 0644, &file) : nfs_open(nfs, "/large", O_RDONLY, &file)) == 0);
    for (uint64_t at = 0; at < (uint64_t)FILE_MIB * MIB; at += sizeof data) {
        int count = is_write ? nfs_pwrite(nfs, file, at, sizeof data, data)
                             : nfs_pread(nfs, file, at, sizeof data, data);
        MUST(count == sizeof data);
    }
    MUST((!is_write || nfs_fsync(nfs, file) == 0) && nfs_close(nfs, file) == 0);
    return FILE_MIB / (now() - start);
}

// Ganesha answers NFS3ERR_JUKEBOX while it is out of descriptors, and libnfs does not try again.
static struct nfsfh *new_file(const char *name) {
    struct nfsfh *file;
    int outcome, tries = 0;
    while ((outcome = nfs_creat(nfs, name, 0644, &file)) == -EAGAIN && ++tries < TRIES_MAX) usleep(1000);
    MUST(outcome == 0);
    return file;
}

// Each client is a process with a connection of its own. All use one directory.
static double create(int clients, int files, int bytes) {
    int ready[2], go[2], status;
    char byte, name[32];
    MUST(pipe(ready) == 0 && pipe(go) == 0);
    for (int client = 0; client < clients; client++) {
        if (fork() != 0) continue;
        attach(folder);
        MUST(close(go[1]) == 0 && close(ready[1]) == 0 && read(go[0], &byte, 1) == 0);
        for (int number = client; number < files; number += clients) {
            snprintf(name, sizeof name, "/file-%d", number);
            struct nfsfh *file = new_file(name);
            // The library commits a file that it has written as it closes it.
            MUST(bytes == 0 || nfs_pwrite(nfs, file, 0, bytes, data) == bytes);
            MUST(nfs_close(nfs, file) == 0);
        }
        exit(0);
    }
    MUST(close(ready[1]) == 0 && read(ready[0], &byte, 1) == 0);
    double start = now();
    MUST(close(go[1]) == 0);
    for (int client = 0; client < clients; client++) MUST(wait(&status) > 0 && status == 0);
    return files / (now() - start);
}

static double list(void) {
    create(16, ENTRIES, 0);
    double start = now();
    for (int round = 0; round < LISTINGS; round++) {
        struct nfsdir *listing;
        int count = 0;
        MUST(nfs_opendir(nfs, "/", &listing) == 0);
        while (nfs_readdir(nfs, listing)) count++;
        MUST(count == ENTRIES + 2);
        nfs_closedir(nfs, listing);
    }
    return LISTINGS * ENTRIES / (now() - start);
}

int main(int count, char **arguments) {
    MUST(count == 4);
    const char *row = arguments[3];
    int clients;
    address = arguments[1], folder = arguments[2];
    for (size_t at = 0; at < sizeof data; at++) data[at] = (char)(random() >> 8);
    attach("");
    MUST(!strcmp(row, "read") || nfs_mkdir(nfs, folder) == 0);
    attach(folder);
    double rate = !strcmp(row, "write")                     ? stream(1)
                  : !strcmp(row, "read")                    ? stream(0)
                  : !strcmp(row, "list")                    ? list()
                  : sscanf(row, "create_%d", &clients) == 1 ? create(clients, FILES, 0)
                  : sscanf(row, "synced_%d", &clients) == 1 ? create(clients, FILES, 4096)
                                                            : 0;
    MUST(rate > 0);
    printf("%.0f\n", rate);
    return 0;
}
