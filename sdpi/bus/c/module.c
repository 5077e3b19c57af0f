/* sdpi.bus._shift: hands Python's buffers to sdpi_shift(). */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "shift.h"

enum { WORD = sizeof(uint32_t), PINS = 32 };

static int is_register(const Py_buffer *window, Py_ssize_t offset)
{
    return offset >= 0 && offset <= window->len - WORD &&
           ((uintptr_t)window->buf + (uintptr_t)offset) % WORD == 0;
}

static volatile uint32_t *at(const Py_buffer *window, Py_ssize_t offset)
{
    return (volatile uint32_t *)((char *)window->buf + offset);
}

static PyObject *shift(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer window, sent;
    Py_ssize_t set, clear, level;
    unsigned char clk, di, dout;
    long long spins;
    int listen;
    unsigned options = 0;
    PyObject *received = NULL;

    if (!PyArg_ParseTuple(args, "w*(nnn)(bbb)Ly*p|I", &window, &set, &clear, &level, &clk, &di,
                          &dout, &spins, &sent, &listen, &options))
        return NULL;

    if (!is_register(&window, set) || !is_register(&window, clear) || !is_register(&window, level))
        PyErr_SetString(PyExc_ValueError, "a register is not a word inside the window");
    else if (clk >= PINS || di >= PINS || dout >= PINS)
        PyErr_SetString(PyExc_ValueError, "a pin is beyond the first bank");
    else if (spins < 1 || spins > UINT32_MAX)
        PyErr_SetString(PyExc_ValueError, "spins is out of range");
    else
        received = PyBytes_FromStringAndSize(NULL, listen ? sent.len : 0);

    if (received) {
        const struct sdpi_port port = {
            at(&window, set), at(&window, clear), at(&window, level),
            1u << clk,        1u << di,           1u << dout,         (uint32_t)spins,
            options,
        };
        uint8_t *into = listen ? (uint8_t *)PyBytes_AS_STRING(received) : NULL;

        Py_BEGIN_ALLOW_THREADS
        /* The BCM2835 orders accesses only within one peripheral. */
        __sync_synchronize();
        sdpi_shift(&port, sent.buf, into, (size_t)sent.len);
        __sync_synchronize();
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&window);
    PyBuffer_Release(&sent);
    return received;
}

static PyMethodDef methods[] = {
    {"shift", shift, METH_VARARGS,
     "shift(window, (set, clear, level), (clk, di, do), spins, data, listen, options=0)"
     " -> bytes\n\n"
     "Clock data out through the registers at those byte offsets in window.\n"
     "Return what DO carried meanwhile, or nothing unless listen is true."},
    {0},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "sdpi.bus._shift",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__shift(void)
{
    return PyModuleDef_Init(&definition);
}
