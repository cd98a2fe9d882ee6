// Starts the page. Its parts know each other only through state.js, and hear of a change in this order.

import { followHover } from "./cards.js";
import { connectClusters } from "./clusters.js";
import { connectColors } from "./colors.js";
import { connectFilters } from "./filters.js";
import { connectGestures } from "./gestures.js";
import { connectHost } from "./host.js";
import { connectLegend } from "./legend.js";
import { MapView } from "./map.js";
import { connectOpenRow } from "./open_row.js";
import { connectPanel } from "./panel.js";
import { connectReview } from "./review.js";
import { connectSearch } from "./search.js";
import { connectSlider } from "./slider.js";
import { connectSummary } from "./summary.js";
import { keepEdits } from "./tags.js";
import { decodeImages } from "./thumbnails.js";

await decodeImages();

const view = new MapView();
followHover((point) => view.ring(point));
connectGestures(view);
connectLegend();
connectFilters();
connectSearch();
connectClusters();
connectSummary();
connectOpenRow(view.camera);
connectReview();
connectColors();
const showMaps = connectSlider(view);
connectPanel();
keepEdits();
view.resize();
connectHost(view, showMaps);
document.body.dataset.ready = "true";
