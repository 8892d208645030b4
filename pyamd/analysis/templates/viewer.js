// Plays each canvas's scene, and turns it as the reader drags or presses the arrow keys.
"use strict";
const COLOURS = ["#4c8fd6", "#59b377", "#b07cc6", "#c9a227", "#8d99a6"];

function show(canvas) {
  const scene = JSON.parse(canvas.dataset.scene), pen = canvas.getContext("2d");
  const half = canvas.width / 2, scale = half / (scene.reach + 0.5);
  let yaw = 0.45, pitch = 1.05, isVisible = false;

  function project([x, y, z]) {
    const across = x * Math.cos(yaw) - y * Math.sin(yaw);
    const away = x * Math.sin(yaw) + y * Math.cos(yaw);
    const up = away * Math.cos(pitch) + z * Math.sin(pitch);
    const near = z * Math.cos(pitch) - away * Math.sin(pitch);
    return [half + scale * across, half - scale * up, near];
  }

  function circle([x, y], radius) {
    pen.beginPath();
    pen.arc(x, y, scale * radius, 0, 2 * Math.PI);
  }

  function draw(milliseconds) {
    const phase = Math.min(1, Math.max(0, (milliseconds % 2600) / 1600 - 0.3));
    const share = (1 - Math.cos(Math.PI * phase)) / 2;
    const atoms = scene.x.map((x, k) => ({
      at: project(x.map((each, axis) => each + share * (scene.ways[k] ? scene.ways[k][axis] : 0))),
      k,
    }));
    pen.clearRect(0, 0, canvas.width, canvas.height);
    for (const { at, k } of atoms.sort((a, b) => a.at[2] - b.at[2])) {
      const moves = k < scene.ways.length, isBulk = !moves && scene.bulk[k];
      pen.globalAlpha = moves ? 1 : isBulk ? 0.3 : 0.6;
      pen.fillStyle = COLOURS[scene.elements[k] % COLOURS.length];
      circle(at, isBulk ? 0.07 : moves ? 0.36 : 0.27);
      pen.fill();
      pen.lineWidth = moves ? 9 : 1;
      pen.strokeStyle = moves ? "#e8590c" : "#495057";
      if (!isBulk) pen.stroke();
    }
    pen.globalAlpha = 1;
    pen.lineWidth = 3;
    pen.strokeStyle = "#e8590c";
    pen.setLineDash([7, 7]);
    for (const site of scene.sites) {
      circle(project(site), 0.36);
      pen.stroke();
    }
    pen.setLineDash([]);
  }

  function play(milliseconds) {
    draw(milliseconds);
    if (isVisible) requestAnimationFrame(play);
  }

  function turn(right, down) {
    yaw += right;
    pitch -= down;
    canvas.dataset.view = `${yaw.toFixed(2)} ${pitch.toFixed(2)}`;
  }

  canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
  canvas.onpointermove = (event) => {
    if (event.buttons) turn(event.movementX / 90, event.movementY / 90);
  };
  canvas.onkeydown = (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    if (!step) return;
    turn(0.15 * step[0], 0.15 * step[1]);
    event.preventDefault();
  };
  draw(0);
  new IntersectionObserver((entries) => {
    const wasVisible = isVisible;
    isVisible = entries.at(-1).isIntersecting;
    if (isVisible && !wasVisible) requestAnimationFrame(play);
  }).observe(canvas);
}

document.querySelectorAll("canvas[data-scene]").forEach(show);
