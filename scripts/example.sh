#!/usr/bin/env bash
# Install the package, blur a public-domain NASA portrait, and restore it into example/.
source "$(dirname "$0")/environment.sh"
prepare
mkdir -p example
python -c "import PIL.Image, skimage.data
PIL.Image.fromarray(skimage.data.astronaut()[16:272, 96:352]).save('example/clean.png')"
pnp degrade example/clean.png -o example/blurred.png --kernel motion:13,30 --noise 0.02
python scripts/restore.py example/blurred.png -o example/restored.png --kernel motion:13,30 \
    --reference example/clean.png --plot example/plot.png
