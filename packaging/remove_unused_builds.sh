# Every process holds a shared lock on the build that it runs from.
for build in "$home"/[0-9]*; do
    if [ -d "$build" ] && ! [ "$build" -ef "$home/current" ]; then
        flock --nonblock "$build" rm -rf "$build" ||
            echo "fsmount: keeping $build for the mounts and servers that still run from it"
    fi
done
