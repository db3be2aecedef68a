"""JAX's persistent compilation cache."""

import os


def use_compilation_cache() -> None:
    """Keeps compiled code on disk, so that the next process need not compile it again.

    Call it before anything else. The folder is `safelqr-jax` in your cache folder, unless JAX has
    been told of another. It is safe to delete. The command line does this by itself.

    Examples:
        >>> import safelqr_jax as sl
        >>> sl.use_compilation_cache()
    """
    import jax
    import platformdirs

    if not (
        os.environ.get("JAX_COMPILATION_CACHE_DIR")
        or jax.config.values["jax_compilation_cache_dir"]
    ):
        folder = platformdirs.user_cache_path("safelqr-jax")
        try:
            # Compiled code is trusted when it is loaded, so only its owner may write there.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # By default JAX keeps only what took over a second, which most of our programs do not.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
