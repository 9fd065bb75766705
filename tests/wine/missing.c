/* What the dependencies call, and Debian's wine 8 lacks. The complex functions come from MinGW's own library. */
#include <windows.h>
#include <ntsecapi.h>
#include <signal.h>

typedef struct { float real, imaginary; } FloatComplex;

FloatComplex _FCbuild(float real, float imaginary) { return (FloatComplex){real, imaginary}; }

/* Rust's standard library seeds its hash tables with this. */
BOOL WINAPI ProcessPrng(BYTE *data, SIZE_T size) { return RtlGenRandom(data, size); }

/* pyserial explains a failure of its list of ports with this. */
DWORD WINAPI CM_MapCrToWin32Err(DWORD result, DWORD otherwise) { return result ? otherwise : ERROR_SUCCESS; }

/* Microsoft's C runtime passes Ctrl-Break and a closing console to the handler of SIGBREAK. Wine's knows only Ctrl-C. */
static BOOL WINAPI on_console_event(DWORD event) {
    typedef void (*Handler)(int);
    Handler (*set)(int, Handler) = (void *)GetProcAddress(GetModuleHandleA("ucrtbase"), "signal");
    Handler handler = event == CTRL_C_EVENT ? SIG_DFL : set(SIGBREAK, SIG_DFL);
    if (handler == SIG_IGN) set(SIGBREAK, SIG_IGN);
    else if (handler != SIG_DFL) handler(SIGBREAK);
    return handler != SIG_DFL;
}

BOOL WINAPI DllMain(HINSTANCE library, DWORD reason, void *reserved) {
    return reason != DLL_PROCESS_ATTACH || SetConsoleCtrlHandler(on_console_event, TRUE);
}
