// The SINDI algorithm as its paper (arXiv 2509.08395) gives it, written as a speed baseline:
// float32 postings in windows, AVX-512 gather/FMA/scatter, mass pruning of documents (alpha) and
// queries (beta), and an exact reorder of the best gamma. It is not the authors' code.
//
//   g++ -O3 -march=native -o paper_sindi paper_sindi.cc && ./paper_sindi DATASET_DIR
//
// Without AVX-512 there is no scatter, so it adds one posting at a time, and sweeps with AVX2.
// It is a worker, as README.md describes: it builds one index and searches it on one thread.
#include <immintrin.h>
#include <malloc.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <ctime>
#include <fstream>
#include <iostream>
#include <numeric>
#include <queue>
#include <string>
#include <vector>

using std::vector;
using Scored = std::pair<float, int32_t>;
using MinHeap = std::priority_queue<Scored, vector<Scored>, std::greater<Scored>>;
constexpr int kWindow = 65536;

template <class T>
vector<T> take(std::ifstream& in, size_t n) {
  vector<T> v(n);
  if (!in.read(reinterpret_cast<char*>(v.data()), n * sizeof(T))) {
    fprintf(stderr, "a data set file is missing or short\n");
    exit(1);
  }
  return v;
}

struct Matrix {
  int64_t rows, cols;
  vector<int64_t> at;
  vector<int32_t> term;
  vector<float> weight;

  explicit Matrix(const std::string& path) {
    std::ifstream in(path, std::ios::binary);
    auto header = take<int64_t>(in, 3);
    rows = header[0], cols = header[1];
    at = take<int64_t>(in, rows + 1);
    term = take<int32_t>(in, header[2]);
    weight = take<float>(in, header[2]);
  }

  // The heaviest entries of a row that together hold the given share of its mass.
  vector<Scored> heaviest(int64_t row, float share) const {
    vector<Scored> kept;
    float mass = 0, sum = 0;
    for (auto i = at[row]; i < at[row + 1]; i++) kept.push_back({weight[i], term[i]}), mass += fabsf(weight[i]);
    if (share >= 1) return kept;
    std::sort(kept.begin(), kept.end(), [](Scored a, Scored b) { return fabsf(a.first) > fabsf(b.first); });
    size_t n = 0;
    while (n < kept.size() && sum < share * mass) sum += fabsf(kept[n++].first);
    kept.resize(n);
    return kept;
  }
};

float inner_product(const Matrix& a, int64_t x, const Matrix& b, int64_t y) {
  float sum = 0;
  for (auto i = a.at[x], j = b.at[y]; i < a.at[x + 1] && j < b.at[y + 1];) {
    if (a.term[i] < b.term[j]) i++;
    else if (a.term[i] > b.term[j]) j++;
    else sum += a.weight[i++] * b.weight[j++];
  }
  return sum;
}

void offer(MinHeap& heap, size_t size, Scored s) {
  heap.push(s);
  if (heap.size() > size) heap.pop();
}

struct Index {
  int64_t windows;
  vector<int64_t> at;  // the list of term t in window w starts at at[t * windows + w]
  vector<int32_t> slot;
  vector<float> value, sums = vector<float>(kWindow);

  Index(const Matrix& base, float alpha) : windows((base.rows + kWindow - 1) / kWindow), at(base.cols * windows + 1) {
    vector<vector<Scored>> kept(base.rows);
    for (int64_t d = 0; d < base.rows; d++)
      for (auto [w, t] : kept[d] = base.heaviest(d, alpha)) at[t * windows + d / kWindow + 1]++;
    std::partial_sum(at.begin(), at.end(), at.begin());
    slot.resize(at.back()), value.resize(at.back());
    auto next = at;
    for (int64_t d = 0; d < base.rows; d++)
      for (auto [w, t] : kept[d]) {
        auto i = next[t * windows + d / kWindow]++;
        slot[i] = d % kWindow, value[i] = w;
      }
  }

  void accumulate(int64_t i, int64_t end, float q) {
#ifdef __AVX512F__
    for (auto vq = _mm512_set1_ps(q); i < end; i += 16) {
      __mmask16 live = end - i >= 16 ? 0xffff : (1u << (end - i)) - 1;
      __builtin_prefetch(slot.data() + i + 64), __builtin_prefetch(value.data() + i + 64);
      auto slots = _mm512_maskz_loadu_epi32(live, &slot[i]);
      auto old = _mm512_mask_i32gather_ps(vq, live, slots, sums.data(), 4);
      _mm512_mask_i32scatter_ps(sums.data(), live, slots, _mm512_fmadd_ps(vq, _mm512_maskz_loadu_ps(live, &value[i]), old), 4);
    }
#else
    for (; i < end; i++) sums[slot[i]] += q * value[i];
#endif
  }

  MinHeap search(const vector<Scored>& query, size_t size) {
    MinHeap heap;
    float floor = 0;
    for (int64_t w = 0; w < windows; w++) {
      for (auto [q, t] : query) accumulate(at[t * windows + w], at[t * windows + w + 1], q);
      for (int block = 0; block < kWindow; block += 16) {
        float* s = &sums[block];
#ifdef __AVX512F__
        unsigned above = _mm512_cmp_ps_mask(_mm512_loadu_ps(s), _mm512_set1_ps(floor), _CMP_GT_OQ);
#elif defined(__AVX2__)
        auto half = [&](float* at) { return _mm256_movemask_ps(_mm256_cmp_ps(_mm256_loadu_ps(at), _mm256_set1_ps(floor), _CMP_GT_OQ)); };
        unsigned above = half(s) | half(s + 8) << 8;
#else
        unsigned above = 0;
        for (int i = 0; i < 16; i++) above |= unsigned(s[i] > floor) << i;
#endif
        for (; above; above &= above - 1) {
          int i = __builtin_ctz(above);
          offer(heap, size, {s[i], int32_t(w * kWindow + block + i)});
          if (heap.size() == size) floor = heap.top().first;
        }
        std::fill(s, s + 16, 0.f);
      }
    }
    return heap;
  }
};

double seconds() { return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count(); }

// The number that a request, a flat JSON object, has under a name.
double field(const std::string& request, const std::string& name) {
  const auto at = request.find('"' + name + "\":");
  if (at == std::string::npos) fprintf(stderr, "the request lacks %s\n", name.c_str()), exit(1);
  return atof(request.c_str() + at + name.size() + 3);
}

int main(int argc, char** argv) {
  if (argc != 2) return fprintf(stderr, "usage: paper_sindi DATASET_DIR\n"), 2;
#ifdef __AVX512F__
  const char* kernel = "AVX-512";
#elif defined(__AVX2__)
  const char* kernel = "AVX2 sweep, scalar adds";
#else
  const char* kernel = "scalar";
#endif
  std::cout << "{\"version\": \"" << kernel << ", g++ " << __VERSION__ << "\"}" << std::endl;

  std::string request;
  if (!std::getline(std::cin, request)) return 0;
  const std::string dir = argv[1];
  const Matrix base(dir + "/base.csr"), queries(dir + "/queries.csr");
  const float alpha = field(request, "alpha");
  double start = seconds();
  Index index(base, alpha);
  const double build = seconds() - start;
  malloc_trim(0);
  std::cout << "{\"seconds\": " << build << "}" << std::endl;

  while (std::getline(std::cin, request)) {
    const size_t k = field(request, "k"), gamma = field(request, "gamma");
    const size_t first = field(request, "first"), count = field(request, "count");
    const float beta = field(request, "beta");
    const bool reorder = alpha < 1 || beta < 1;
    vector<int32_t> ids(count * k, -1);
    const auto cpu = std::clock();
    start = seconds();
    for (size_t q = first; q < first + count; q++) {
      MinHeap coarse = index.search(queries.heaviest(q, beta), gamma), top;
      for (; !coarse.empty(); coarse.pop()) {
        auto [score, doc] = coarse.top();
        offer(top, k, {reorder ? inner_product(base, doc, queries, q) : score, doc});
      }
      for (auto* id = &ids[(q - first) * k]; !top.empty(); top.pop()) *id++ = top.top().second;
    }
    const double elapsed = seconds() - start, used = double(std::clock() - cpu) / CLOCKS_PER_SEC;
    std::cout << "{\"seconds\": " << elapsed << ", \"cpu\": " << used << ", \"ids\": [";
    for (size_t i = 0; i < ids.size(); i++) std::cout << (i ? "," : "") << ids[i];
    std::cout << "]}" << std::endl;
  }
}
