from glob import glob

from setuptools import Extension, setup

setup(
    cffi_modules=["csrc/python/cffi_build.py:builder"],
    ext_modules=[
        Extension(
            "bmhstream._objects",
            sorted(glob("csrc/python/*.c")),
            depends=sorted(glob("csrc/**/*.h", recursive=True)),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            py_limited_api=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
