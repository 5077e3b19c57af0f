/* A stand-in for the kernel's GPIO character device, to load with LD_PRELOAD.
 *
 * It answers the real lgpio's ioctls with the structures of linux/gpio.h. A claimed line is a
 * locked file in $SDPI_SYSROOT/lines, so it has one owner among all processes, and is free again
 * when that owner closes it or dies. A freed line keeps its direction and its pull, as with
 * persist_gpio_outputs, so nothing is put right that the program did not put right itself.
 * The wires are in Python: see real_libraries.py.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/gpio.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { LINES = 54, DESCRIPTORS = 1024, GPIO_IOCTL_TYPE = 0xB4, LEAVE = -1, OFF = 0, UP, DOWN };

/* Python sets these. `level` is LEAVE for an input. */
void (*configure_line)(int line, int level, int pull);
int (*get_line)(int line);
void (*set_line)(int line, int level);
unsigned long system_calls;

static struct gpio_v2_line_info requested[DESCRIPTORS];

static int fail(int error)
{
    errno = error;
    return -1;
}

static int open_in_root(const char *path, int flags, int mode)
{
    char moved[PATH_MAX];

    snprintf(moved, sizeof moved, "%s%s", getenv("SDPI_SYSROOT"), path);
    return syscall(SYS_openat, AT_FDCWD, moved, flags, mode);
}

/* The libraries never reach this machine's own pins, even if it is a Pi. */
int open(const char *path, int flags, ...)
{
    va_list rest;

    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    if (!strncmp(path, "/dev/gpio", 9) || !strncmp(path, "/proc/device-tree/", 18))
        return open_in_root(path, flags, mode);
    return syscall(SYS_openat, AT_FDCWD, path, flags, mode);
}
int open64(const char *path, int flags, ...) __attribute__((alias("open")));

static int open_line(unsigned line)
{
    char path[32];

    snprintf(path, sizeof path, "/lines/%u", line);
    return open_in_root(path, O_RDWR | O_CREAT | O_CLOEXEC, 0666);
}

static int line_info(struct gpio_v2_line_info *info)
{
    struct flock lock = {.l_type = F_WRLCK};
    int file = open_line(info->offset);

    fcntl(file, F_OFD_GETLK, &lock);
    if (read(file, info, sizeof *info) != sizeof *info)
        info->flags = GPIO_V2_LINE_FLAG_INPUT;
    if (lock.l_type == F_UNLCK) {
        info->flags &= GPIO_V2_LINE_FLAG_INPUT | GPIO_V2_LINE_FLAG_OUTPUT;
        info->consumer[0] = 0;
    }
    return close(file);
}

static int request_line(struct gpio_v2_line_request *request)
{
    const __u64 flags = request->config.flags;
    struct flock lock = {.l_type = F_WRLCK};
    struct gpio_v2_line_info info = {
        .offset = request->offsets[0],
        .flags = flags | GPIO_V2_LINE_FLAG_USED,
    };
    int level = flags & GPIO_V2_LINE_FLAG_OUTPUT ? 0 : LEAVE;

    if (request->num_lines != 1 || info.offset >= LINES)
        return fail(EINVAL);
    int file = open_line(info.offset);
    if (fcntl(file, F_OFD_SETLK, &lock)) {
        close(file);
        return fail(EBUSY);
    }
    memcpy(info.consumer, request->consumer, sizeof info.consumer);
    if (file >= DESCRIPTORS || write(file, &info, sizeof info) != sizeof info)
        abort();
    for (unsigned i = 0; i < request->config.num_attrs && level != LEAVE; i++)
        if (request->config.attrs[i].attr.id == GPIO_V2_LINE_ATTR_ID_OUTPUT_VALUES)
            level = request->config.attrs[i].attr.values & request->config.attrs[i].mask & 1;
    configure_line(info.offset, level,
                   flags & GPIO_V2_LINE_FLAG_BIAS_PULL_UP     ? UP
                   : flags & GPIO_V2_LINE_FLAG_BIAS_PULL_DOWN ? DOWN
                   : flags & GPIO_V2_LINE_FLAG_BIAS_DISABLED  ? OFF
                                                              : LEAVE);
    requested[request->fd = file] = info;
    return 0;
}

int ioctl(int descriptor, unsigned long request, void *argument)
{
    struct gpiochip_info *chip = argument;
    struct gpio_v2_line_values *values = argument;

    if (_IOC_TYPE(request) != GPIO_IOCTL_TYPE)
        return syscall(SYS_ioctl, descriptor, request, argument);
    system_calls++;
    switch ((unsigned)request) {
    case GPIO_GET_CHIPINFO_IOCTL:
        *chip = (struct gpiochip_info){"gpiochip0", "pinctrl-bcm2711", LINES};
        return 0;
    case GPIO_V2_GET_LINEINFO_IOCTL:
        return line_info(argument);
    case GPIO_V2_GET_LINE_IOCTL:
        return request_line(argument);
    case GPIO_V2_LINE_GET_VALUES_IOCTL:
        values->bits = get_line(requested[descriptor].offset);
        return 0;
    case GPIO_V2_LINE_SET_VALUES_IOCTL:
        if (!(requested[descriptor].flags & GPIO_V2_LINE_FLAG_OUTPUT))
            return fail(EPERM);
        set_line(requested[descriptor].offset, values->bits & 1);
        return 0;
    }
    return fail(EINVAL);
}
